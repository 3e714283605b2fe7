//! The words of a command typed as one line, with a server's rules for quoting.

/// `None` if a quote is left open, or closed in the middle of a word.
pub(super) fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let bare = line
            .iter()
            .position(|byte| b" \t\r\n\"'".contains(byte))
            .unwrap_or(line.len());
        let mut word = line[..bare].to_vec();
        line = match &line[bare..] {
            [quote @ (b'"' | b'\''), rest @ ..] => unquote(*quote, rest, &mut word)?,
            rest => rest,
        };
        words.push(word);
    }
}

/// Adds the text up to the closing quote to `word`, and returns what follows.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    loop {
        let (byte, length) = match (quote, text) {
            (_, []) => return None,
            (b'"', [b'\\', b'x', high, low, ..])
                if let Some((high, low)) = hex(high).zip(hex(low)) =>
            {
                ((high << 4 | low) as u8, 4)
            }
            (b'"', [b'\\', escaped, ..]) => (unescape(*escaped), 2),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest
                    .first()
                    .is_none_or(u8::is_ascii_whitespace)
                    .then_some(rest);
            }
            (_, [byte, ..]) => (*byte, 1),
        };
        word.push(byte);
        text = &text[length..];
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
