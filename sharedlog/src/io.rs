//! What a log asks of a disk, and what it gets back.

use std::fmt;
use std::ops::{Deref, DerefMut};

use nix::errno::Errno;

/// Bytes at an address that `O_DIRECT` accepts. They stay there when the buffer is moved.
#[derive(Default)]
pub struct Buffer {
    storage: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn zeroed(len: usize) -> Buffer {
        if len == 0 {
            return Buffer::default();
        }
        // A device asks for no more than its sector size, and that divides every length.
        let align = if len.is_multiple_of(4096) { 4096 } else { 512 };
        let mut storage = vec![0; len + align];
        let start = storage.as_ptr().addr().wrapping_neg() % align;
        storage.truncate(start + len);
        Buffer { storage, start }
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Buffer {
        let mut buffer = Buffer::zeroed(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        Buffer::from(&bytes[..])
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Buffer {
        Buffer::from(&**self)
    }
}

impl PartialEq for Buffer {
    fn eq(&self, other: &Buffer) -> bool {
        **self == **other
    }
}

impl Eq for Buffer {}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{} bytes]", self.len())
    }
}

/// A request to a disk. Offsets and lengths are in bytes, and are whole sectors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum IoOp {
    /// Completes with the bytes read.
    Read { offset: u64, len: usize },
    /// Completes once `data` is durable. The buffer that comes back is not looked at.
    Write { offset: u64, data: Buffer },
    /// Empties the device's write cache, and completes with an empty buffer.
    Flush,
}

/// Why a request failed. After a failed write, any part of it may be on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IoError {
    /// The kernel's error number.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Os(i32),
    /// The request was carried out only in part.
    #[error("only {done} of {wanted} bytes were transferred")]
    Short { wanted: usize, done: usize },
}

impl IoError {
    pub const EIO: IoError = IoError::Os(Errno::EIO as i32);

    /// Passes on the buffer of a request that moved all the `wanted` bytes.
    pub(crate) fn unless_whole(buffer: Buffer, done: usize, wanted: usize) -> IoResult {
        if done == wanted { Ok(buffer) } else { Err(IoError::Short { wanted, done }) }
    }
}

pub(crate) type IoResult = Result<Buffer, IoError>;

/// Turns a read of the wrong length into an error, whoever carried it out.
pub(crate) fn whole_read(result: IoResult, wanted: usize) -> IoResult {
    let buffer = result?;
    let done = buffer.len();
    IoError::unless_whole(buffer, done, wanted)
}
