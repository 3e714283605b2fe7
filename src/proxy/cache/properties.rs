//! What must hold of every reply scanner. The property tests and the fuzzer share this.

use super::framing::{OutOfStep, Scanner, Status};

/// However a stream is cut into reads, its first reply ends at the same byte.
pub(crate) fn scanning_ignores_read_sizes(scanner: impl Scanner, stream: &[u8], read_size: usize) {
    assert_eq!(
        first_reply(scanner, stream, read_size),
        first_reply(scanner, stream, stream.len().max(1))
    );
}

fn first_reply(
    mut scanner: impl Scanner,
    stream: &[u8],
    read_size: usize,
) -> Result<Option<(usize, Status)>, OutOfStep> {
    let (mut consumed, mut received) = (0, 0);
    for read in stream.chunks(read_size) {
        received += read.len();
        let scanned = scanner.scan(&stream[consumed..received])?;
        consumed += scanned.consumed;
        if let Some(status) = scanned.status {
            return Ok(Some((consumed, status)));
        }
    }
    Ok(None)
}
