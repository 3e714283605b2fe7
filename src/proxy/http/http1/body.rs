//! Where an HTTP/1 body ends.

use std::io::Write;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, HOST};

use super::head;
use crate::net::Outbox;
use crate::proxy::http::headers;
use crate::proxy::http::message::{Body, Broken, Frame};

/// Of a chunk's size with its extensions.
const MAX_SIZE_LINE: usize = 4096;
const BAD_CHUNK: Broken = Broken::Malformed("its chunks are malformed");

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Decoder {
    #[default]
    Done,
    Sized(u64),
    UntilClose,
    ChunkSize,
    /// What is left of it. At zero, that is its CRLF.
    Chunk(u64),
    Trailers {
        searched: usize,
    },
}

impl Decoder {
    /// `None` stands for a body that ends with the connection.
    pub(super) fn new(body: Option<Body>) -> Self {
        match body {
            Some(Body::None) => Self::Done,
            Some(Body::Sized(length)) => Self::Sized(length),
            Some(Body::Unsized) => Self::ChunkSize,
            None => Self::UntilClose,
        }
    }

    /// The next frame that `input` holds. Lines must end in CRLF, or two readers could disagree.
    pub(super) fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, Broken> {
        let take = |input: &mut BytesMut, left: &mut u64| {
            let count = (*left).min(input.len() as u64);
            *left -= count;
            input.split_to(count as usize).freeze()
        };
        while !input.is_empty() {
            match self {
                Self::Done => break,
                Self::UntilClose => return Ok(Some(Frame::Data(input.split().freeze()))),
                Self::Sized(left) if *left <= input.len() as u64 => {
                    let last = take(input, left);
                    *self = Self::Done;
                    return Ok(Some(Frame::Last(last)));
                }
                Self::Sized(left) | Self::Chunk(left @ 1..) => {
                    return Ok(Some(Frame::Data(take(input, left))));
                }
                Self::Chunk(0) => match input[..] {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] => {
                        input.advance(2);
                        *self = Self::ChunkSize;
                    }
                    _ => return Err(BAD_CHUNK),
                },
                Self::ChunkSize => {
                    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_SIZE_LINE)])
                    else {
                        return if input.len() < MAX_SIZE_LINE {
                            Ok(None)
                        } else {
                            Err(BAD_CHUNK)
                        };
                    };
                    *self = match chunk_size(&input[..end]).ok_or(BAD_CHUNK)? {
                        0 => Self::Trailers { searched: 0 },
                        size => Self::Chunk(size),
                    };
                    input.advance(end + 1);
                }
                Self::Trailers { searched } => {
                    let Some(lines) = head::take_lines(input, searched)? else {
                        break;
                    };
                    if memchr::memchr_iter(b'\n', &lines).any(|end| !lines[..end].ends_with(b"\r"))
                    {
                        return Err(BAD_CHUNK);
                    }
                    let frame = match lines.len() {
                        2 => Frame::Last(Bytes::new()),
                        _ => {
                            let mut trailers = head::fields(&lines, 0)?;
                            headers::strip_hop_by_hop(&mut trailers);
                            for name in [CONTENT_LENGTH, HOST] {
                                trailers.remove(name);
                            }
                            Frame::Trailers(trailers.into())
                        }
                    };
                    *self = Self::Done;
                    return Ok(Some(frame));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn end_of_input(&mut self) -> Result<Frame, Broken> {
        if *self != Self::UntilClose {
            return Err(Broken::Closed);
        }
        *self = Self::Done;
        Ok(Frame::Last(Bytes::new()))
    }
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let line = line
        .strip_suffix(b"\r")
        .filter(|line| !line.contains(&b'\r'))?;
    let digits = line.split(|&byte| byte == b';').next()?.trim_ascii_end();
    let digits = str::from_utf8(digits)
        .ok()
        .filter(|it| !it.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Encoder {
    #[default]
    Done,
    Sized(u64),
    UntilClose,
    Chunked {
        passes_trailers: bool,
    },
}

impl Encoder {
    pub(super) fn encode(&mut self, frame: Frame, output: &mut Outbox) -> Result<(), Broken> {
        let (data, is_last, trailers) = match frame {
            Frame::Data(data) => (data, false, None),
            Frame::Last(data) => (data, true, None),
            Frame::Trailers(trailers) => (Bytes::new(), true, Some(trailers)),
        };
        match self {
            Self::Done => {}
            Self::UntilClose => output.share(&data),
            Self::Sized(left) => {
                let rest = left
                    .checked_sub(data.len() as u64)
                    .filter(|&rest| rest == 0 || !is_last);
                *left = rest.ok_or(Broken::Malformed(
                    "its body is not as long as its Content-Length",
                ))?;
                output.share(&data);
            }
            Self::Chunked { passes_trailers } => {
                if !data.is_empty() {
                    write!(output.tail(), "{:x}\r\n", data.len())?;
                    output.share(&data);
                    output.put(b"\r\n");
                }
                if is_last {
                    output.put(b"0\r\n");
                    if let Some(trailers) = trailers.filter(|_| *passes_trailers) {
                        head::put_fields(&trailers, output.tail());
                    }
                    output.put(b"\r\n");
                }
            }
        }
        if is_last {
            *self = Self::Done;
        }
        Ok(())
    }
}
