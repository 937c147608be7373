//! Peer frames, from generated streams.

use betroth_cluster::frame::{self, Frame, Kind};
use bytes::BytesMut;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const LIMIT: usize = 40;
const KINDS: &[Kind] = &[
    Kind::Greeting,
    Kind::Ping,
    Kind::Pong,
    Kind::Message,
    Kind::Call,
    Kind::Reply,
    Kind::NoReply,
];

fn frames() -> impl Strategy<Value = Vec<Frame>> {
    let frame = (select(KINDS), any::<u64>(), prop::collection::vec(any::<u8>(), 0..=LIMIT));
    let frame = frame.prop_map(|(kind, id, payload)| Frame { kind, id, payload: payload.into() });
    prop::collection::vec(frame, 1..5)
}

fn write(frames: &[Frame]) -> Vec<u8> {
    frames.iter().flat_map(|frame| [&frame.header()[..], &frame.payload].concat()).collect()
}

/// The frames before the first error, when the stream comes `piece` bytes at a time.
fn read(stream: &[u8], piece: usize) -> Vec<Frame> {
    let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Ok(Some(frame)) = frame::decode(&mut buffer, LIMIT) {
            frames.push(frame);
        }
    }
    frames
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn frames_survive_however_the_stream_is_cut(frames in frames(), piece in 1..100_usize) {
        prop_assert_eq!(read(&write(&frames), piece), frames);
    }

    #[test]
    fn a_changed_stream_yields_only_what_it_spells(frames in frames(), at: Index, byte: u8, piece in 1..100_usize) {
        let mut stream = write(&frames);
        *at.get_mut(&mut stream) = byte;
        let read = read(&stream, piece);
        prop_assert!(stream.starts_with(&write(&read)));
        prop_assert!(read.iter().all(|frame| frame.payload.len() <= LIMIT));
    }
}
