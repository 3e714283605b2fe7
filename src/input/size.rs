//! Sizes in flags.

/// Bytes, with Kubernetes' binary suffixes or their longer spellings.
pub(crate) fn parse(text: &str) -> Option<usize> {
    let unit = text.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let scale = match unit {
        "" => Some(1),
        "Ki" | "KiB" => Some(1 << 10),
        "Mi" | "MiB" => Some(1 << 20),
        "Gi" | "GiB" => Some(1 << 30),
        _ => None,
    };
    let count = text[..text.len() - unit.len()].parse::<usize>().ok();
    count?.checked_mul(scale?)
}
