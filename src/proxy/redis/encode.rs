//! Writing RESP.

/// The line that opens an aggregate or a bulk string, or is an integer.
pub(super) fn header(sigil: u8, number: impl itoa::Integer, output: &mut Vec<u8>) {
    output.push(sigil);
    output.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    output.extend_from_slice(b"\r\n");
}

pub(super) fn bulk(bytes: &[u8], output: &mut Vec<u8>) {
    header(b'$', bytes.len(), output);
    output.extend_from_slice(bytes);
    output.extend_from_slice(b"\r\n");
}

pub(super) fn command(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut output = Vec::new();
    header(b'*', arguments.len(), &mut output);
    arguments
        .iter()
        .for_each(|argument| bulk(argument.as_ref(), &mut output));
    output
}
