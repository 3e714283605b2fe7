//! The annotations through which people and stores steer a ring.

use xxhash_rust::xxh3::xxh3_64;

/// On a pod: its capacity relative to the others.
pub(crate) const WEIGHT: &str = "hashring.dev/weight";
/// On a pod: `"true"` moves its ranges to other members.
pub(crate) const DRAIN: &str = "hashring.dev/drain";
/// On a HashRing: the members, separated by commas, that are not coming back.
pub(crate) const LOST: &str = "hashring.dev/lost";
/// Starts the key of every confirmation.
pub(crate) const CONFIRMATION_PREFIX: &str = "handoff.hashring.dev/";

/// The key whose value confirms a handoff. On a pod the `subject` is the ring. A member without
/// a pod confirms on the HashRing, and the `subject` is the member.
pub(crate) fn confirmation(subject: &str) -> String {
    format!("{CONFIRMATION_PREFIX}{}", key_for(subject))
}

/// A name as it is if it can end the key of an annotation, or else its hash.
pub(super) fn key_for(subject: &str) -> String {
    let plain = |letter: char| letter.is_ascii_alphanumeric();
    let fits_a_key = subject.len() <= 63
        && subject.starts_with(plain)
        && subject.ends_with(plain)
        && subject
            .chars()
            .all(|letter| plain(letter) || "-_.".contains(letter));
    if fits_a_key {
        subject.into()
    } else {
        format!("{:016x}", xxh3_64(subject.as_bytes()))
    }
}
