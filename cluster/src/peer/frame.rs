//! The frames of the peer protocol.
//!
//! A frame is a little-endian `u32` payload length, a kind byte, a little-endian `u64` id, and
//! the payload. This layout holds for every version of the protocol.

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// The largest message, request or reply.
pub const MAX_PAYLOAD_BYTES: usize = 40 << 20;
/// The limit until a peer has proved that it shares the volume.
pub const MAX_GREETING_BYTES: usize = 4 << 10;
pub const HEADER_BYTES: usize = 13;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A step of a handshake. Its id names the protocol versions that the sender speaks.
    Greeting = 1,
    Ping = 2,
    Pong = 3,
    Message = 4,
    Call = 5,
    /// Answers the call with the same id.
    Reply = 6,
    /// The call with the same id will get no reply.
    NoReply = 7,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: Kind,
    pub id: u64,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a frame of {bytes} bytes is over the limit of {limit}")]
    Oversized { bytes: usize, limit: usize },
    #[error("a frame is of unknown kind {0}")]
    UnknownKind(u8),
}

impl Frame {
    pub fn empty(kind: Kind, id: u64) -> Frame {
        Frame { kind, id, payload: Bytes::new() }
    }

    pub fn header(&self) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        let mut fields = &mut header[..];
        fields.put_u32_le(self.payload.len() as u32);
        fields.put_u8(self.kind as u8);
        fields.put_u64_le(self.id);
        header
    }
}

/// Takes one frame off the front of `buffer`, if all of it is there. It allocates nothing.
pub fn decode(buffer: &mut BytesMut, limit: usize) -> Result<Option<Frame>, FrameError> {
    let Some(mut header) = buffer.get(..HEADER_BYTES) else { return Ok(None) };
    let bytes = header.get_u32_le() as usize;
    if bytes > limit {
        return Err(FrameError::Oversized { bytes, limit });
    }
    let kind = match header.get_u8() {
        1 => Kind::Greeting,
        2 => Kind::Ping,
        3 => Kind::Pong,
        4 => Kind::Message,
        5 => Kind::Call,
        6 => Kind::Reply,
        7 => Kind::NoReply,
        other => return Err(FrameError::UnknownKind(other)),
    };
    let id = header.get_u64_le();
    if buffer.len() - HEADER_BYTES < bytes {
        return Ok(None);
    }
    buffer.advance(HEADER_BYTES);
    Ok(Some(Frame { kind, id, payload: buffer.split_to(bytes).freeze() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &[u8] = b"\x02\0\0\0\x05\x09\0\0\0\0\0\0\0hi";

    #[test]
    fn a_frame_is_decoded_once_its_last_byte_arrives() {
        let frame = Frame { kind: Kind::Call, id: 9, payload: Bytes::from_static(b"hi") };
        assert_eq!(frame.header(), GOLDEN[..HEADER_BYTES]);
        let mut buffer = BytesMut::new();
        for &byte in GOLDEN {
            assert_eq!(decode(&mut buffer, 2), Ok(None));
            buffer.put_u8(byte);
        }
        assert_eq!(decode(&mut buffer, 2), Ok(Some(frame)));
        assert!(buffer.is_empty());
    }

    #[test]
    fn a_bad_frame_is_refused_by_its_header_alone() {
        let mut header = BytesMut::from(&GOLDEN[..HEADER_BYTES]);
        assert_eq!(decode(&mut header, 1), Err(FrameError::Oversized { bytes: 2, limit: 1 }));
        header[4] = 0;
        assert_eq!(decode(&mut header, 2), Err(FrameError::UnknownKind(0)));
    }
}
