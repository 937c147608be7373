//! What a peer sends: frames, however the stream is cut up, and the messages in them.
#![no_main]

use betroth_cluster::frame::{self, Frame, FrameError};
use betroth_cluster::{Catalog, Command};
use betroth_commit::{Refusal, Reply, Request};
use betroth_types::codec;
use bytes::BytesMut;

const LIMIT: usize = 1000;

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let (frames, error) = read(stream, usize::MAX);
    for piece in [1, 7] {
        assert_eq!(read(stream, piece), (frames.clone(), error));
    }
    let written = frames.iter().map(|frame| [&frame.header()[..], &frame.payload].concat());
    assert!(stream.starts_with(&written.collect::<Vec<_>>().concat()));
    assert!(frames.iter().all(|frame| frame.payload.len() <= LIMIT));

    _ = codec::decode::<betroth_lockmgr::Message>(stream);
    _ = codec::decode::<Request>(stream);
    _ = codec::decode::<Result<Reply, Refusal>>(stream);
    _ = codec::decode::<Command>(stream);
    _ = codec::decode::<Catalog>(stream);
});

fn read(stream: &[u8], piece: usize) -> (Vec<Frame>, Option<FrameError>) {
    let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(decoded) = frame::decode(&mut buffer, LIMIT).transpose() {
            match decoded {
                Ok(frame) => frames.push(frame),
                Err(error) => return (frames, Some(error)),
            }
        }
    }
    (frames, None)
}
