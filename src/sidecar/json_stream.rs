//! JSON answers of any length, in little memory and without holding up a thread's other work.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures::channel::mpsc;
use futures::{FutureExt, SinkExt, StreamExt, stream};
use serde::Serialize;
use tokio::time::Instant;

const PIECE_BYTES: usize = 32 << 10;
const TIME_SLICE: Duration = Duration::from_millis(1);

/// Takes the one long list of an answer.
pub(super) struct Writer(mpsc::Sender<Piece>);

enum Piece {
    More(Vec<u8>),
    Last(Vec<u8>),
}

/// `write` runs only as fast as the client reads. An answer of one piece has a `Content-Length`.
pub(super) async fn respond<F: Future<Output = ()> + Send + 'static>(
    write: impl FnOnce(Writer) -> F,
) -> Response {
    let (sender, pieces) = mpsc::channel(0);
    let writing = write(Writer(sender))
        .into_stream()
        .filter_map(async |()| None);
    let mut pieces = stream::select(pieces, writing).boxed();
    let body = match pieces.next().await {
        Some(Piece::Last(whole)) => Body::from(whole),
        first => {
            let bytes = |(Piece::More(bytes) | Piece::Last(bytes))| Ok::<_, Infallible>(bytes);
            Body::from_stream(stream::iter(first).chain(pieces).map(bytes))
        }
    };
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

impl Writer {
    /// Writes `{"revision": ..., "NAME": [...]}`.
    pub(super) async fn list(
        mut self,
        revision: u64,
        name: &str,
        items: impl Iterator<Item = impl Serialize>,
    ) {
        let mut piece = format!(r#"{{"revision":{revision},"{name}":["#).into_bytes();
        let mut began = Instant::now();
        for (index, item) in items.enumerate() {
            piece.extend((index > 0).then_some(b','));
            if serde_json::to_writer(&mut piece, &item).is_err() {
                return;
            }
            drop(item);
            if piece.len() >= PIECE_BYTES
                && self
                    .0
                    .send(Piece::More(std::mem::take(&mut piece)))
                    .await
                    .is_err()
            {
                return;
            }
            if began.elapsed() >= TIME_SLICE {
                tokio::task::yield_now().await;
                began = Instant::now();
            }
        }
        piece.extend(b"]}");
        drop(self.0.send(Piece::Last(piece)).await);
    }
}
