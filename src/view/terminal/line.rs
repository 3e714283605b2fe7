//! Coloured text. Everything printed passes through here, so no name can steer the terminal.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ink {
    Plain,
    Bold,
    Faint,
    Good,
    Warning,
    Bad,
    /// By the zone's place in the ring's list.
    Zone(usize),
}

#[derive(Debug, Default)]
pub(super) struct Line(Vec<(Ink, String)>);

impl Ink {
    /// Only the sixteen colours, which the user's theme has made legible on its background.
    fn code(self) -> Option<&'static str> {
        const ZONES: [&str; 3] = ["34", "36", "35"];
        match self {
            Self::Plain => None,
            Self::Bold => Some("1"),
            Self::Faint => Some("2"),
            Self::Good => Some("32"),
            Self::Warning => Some("33"),
            Self::Bad => Some("1;31"),
            Self::Zone(index) => Some(ZONES[index % ZONES.len()]),
        }
    }
}

impl Line {
    pub(super) fn new(ink: Ink, text: impl AsRef<str>) -> Self {
        Self::default().then(ink, text)
    }

    pub(super) fn then(mut self, ink: Ink, text: impl AsRef<str>) -> Self {
        self.0.push((ink, printable(text.as_ref())));
        self
    }

    pub(super) fn render(&self, styled: bool) -> String {
        let piece = |(ink, text): &(Ink, String)| match ink.code() {
            Some(code) if styled && !text.is_empty() => format!("\x1b[{code}m{text}\x1b[0m"),
            _ => text.clone(),
        };
        let text: String = self.0.iter().map(piece).collect();
        text.trim_end().into()
    }
}

/// Spells out control characters, and those that break or reorder a line.
pub(super) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        let reorders = matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if letter.is_control() || reorders {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// The columns that printable text takes: two for East Asian letters and emoji, none for accents.
pub(super) fn width(text: &str) -> usize {
    text.chars().map(letter_width).sum()
}

fn letter_width(letter: char) -> usize {
    unicode_width::UnicodeWidthChar::width(letter).unwrap_or(0)
}

/// Exactly so many columns. A long name loses its middle, since pods differ at the end.
pub(super) fn fitted(text: &str, columns: usize) -> String {
    fn within(letters: impl Iterator<Item = char>, mut columns: usize) -> Vec<char> {
        let fits = |&letter: &char| {
            let left = columns.checked_sub(letter_width(letter));
            left.inspect(|&left| columns = left).is_some()
        };
        letters.take_while(fits).collect()
    }

    let mut text = printable(text);
    if width(&text) > columns {
        let kept = columns.saturating_sub(2);
        let head = within(text.chars(), kept / 2);
        let tail = within(text.chars().rev(), kept - kept / 2);
        text = head
            .iter()
            .chain(&['.'; 2])
            .chain(tail.iter().rev())
            .collect();
    }
    let padding = " ".repeat(columns.saturating_sub(width(&text)));
    text + &padding
}

/// Breaks at spaces. A word that is longer than a line keeps one to itself.
pub(super) fn wrapped(text: &str, columns: usize) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in printable(text).split(' ') {
        match lines.last_mut() {
            Some(line) if width(line) + 1 + width(word) <= columns => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines
}
