//! Text encodings. What a file marks is followed; nothing else is guessed.

use anyhow::{anyhow, bail};

pub(crate) const UTF8_MARK: &[u8] = "\u{feff}".as_bytes();

/// Whether the first two bytes are a UTF-16 byte-order mark.
pub(crate) fn has_utf16_mark(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
}

/// UTF-8 or UTF-16, with or without a byte-order mark.
pub(crate) fn decode(bytes: Vec<u8>) -> anyhow::Result<String> {
    let text = match bytes.as_slice() {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => bail!("is UTF-32 or binary; save it as UTF-8"),
        // As YAML specifies, a document starts with ASCII, so its zero byte tells the order.
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(match text.strip_prefix('\u{feff}') {
        Some(rest) => rest.trim_start_matches('\u{feff}').into(),
        None => text,
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> anyhow::Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| anyhow!("is damaged UTF-16; save it as UTF-8"))
}
