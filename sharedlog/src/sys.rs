//! The system calls that have no safe wrapper: io_uring, `pwritev2` and the sector-size ioctls.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use io_uring::{IoUring, Probe, opcode, types};
use nix::errno::Errno;
use nix::libc;

use crate::io::{Buffer, IoError, IoOp, IoResult};

/// A block device's logical and physical sector sizes.
pub fn sector_sizes(device: &File) -> io::Result<(u32, u32)> {
    let ask = |request| {
        let mut bytes: libc::c_uint = 0;
        // SAFETY: both requests store one int through the pointer, which is to a live one.
        Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), request, &raw mut bytes) })?;
        io::Result::Ok(bytes)
    };
    Ok((ask(libc::BLKSSZGET)?, ask(libc::BLKPBSZGET)?))
}

/// One `pwrite` that returns when the bytes are durable.
pub fn write_durably(file: &File, bytes: &[u8], offset: u64) -> Result<usize, Errno> {
    let offset = offset.try_into().map_err(|_| Errno::EINVAL)?;
    let vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    // SAFETY: the one vector describes `bytes`, which the kernel only reads, during the call.
    let done = unsafe { libc::pwritev2(file.as_raw_fd(), &vector, 1, offset, libc::RWF_DSYNC) };
    Errno::result(done).map(|done| done as usize)
}

/// An io_uring on one file, which owns the buffers that the kernel is using.
pub struct Ring {
    ring: IoUring,
    file: Arc<File>,
    /// The caller's id and the buffer of each request, by a key that is never reused.
    in_flight: HashMap<u64, (u64, Buffer)>,
    next_key: u64,
}

impl Ring {
    /// The completion queue is twice as long, so it cannot overflow.
    const ENTRIES: u32 = 128;

    /// `wake` is an eventfd that the kernel signals at each completion.
    pub fn new(file: Arc<File>, wake: BorrowedFd<'_>) -> io::Result<Ring> {
        let ring = IoUring::new(Self::ENTRIES)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        let codes = [opcode::Read::CODE, opcode::Write::CODE, opcode::Fsync::CODE];
        if !codes.into_iter().all(|code| probe.is_supported(code)) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        ring.submitter().register_eventfd(wake.as_raw_fd())?;
        // A sandbox may allow the setup and still forbid the call that submits.
        ring.submit()?;
        Ok(Ring { ring, file, in_flight: HashMap::new(), next_key: 0 })
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.in_flight.len() >= Self::ENTRIES as usize
    }

    /// Queues a request for the next `submit`.
    pub fn push(&mut self, id: u64, op: IoOp) -> Result<(), IoError> {
        let fd = types::Fd(self.file.as_raw_fd());
        let invalid = IoError::Os(libc::EINVAL);
        let length = |len: usize| u32::try_from(len).map_err(|_| invalid);
        let (entry, buffer) = match op {
            // To io_uring, the last offset would mean the file's own position.
            IoOp::Read { offset: u64::MAX, .. } | IoOp::Write { offset: u64::MAX, .. } => {
                return Err(invalid);
            }
            IoOp::Read { offset, len } => {
                let (len, mut buffer) = (length(len)?, Buffer::zeroed(len));
                (opcode::Read::new(fd, buffer.as_mut_ptr(), len).offset(offset).build(), buffer)
            }
            IoOp::Write { offset, data } => {
                let write = opcode::Write::new(fd, data.as_ptr(), length(data.len())?);
                (write.offset(offset).rw_flags(libc::RWF_DSYNC).build(), data)
            }
            IoOp::Flush => {
                let flush = opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC);
                (flush.build(), Buffer::default())
            }
        };
        self.next_key += 1;
        // SAFETY: the entry points into the buffer's heap storage, which does not move. The buffer
        // stays untouched in `in_flight` until its completion is seen, and is leaked if we are
        // dropped first. `file` keeps the descriptor open.
        unsafe { self.ring.submission().push(&entry.user_data(self.next_key)) }
            .map_err(|_| IoError::Os(libc::EBUSY))?;
        self.in_flight.insert(self.next_key, (id, buffer));
        Ok(())
    }

    /// Hands queued requests to the kernel, and tells whether it took them all.
    pub fn submit(&mut self) -> bool {
        self.ring.submission().is_empty()
            || self.ring.submit().is_ok() && self.ring.submission().is_empty()
    }

    pub fn reap(&mut self, into: &mut Vec<(u64, IoResult)>) {
        for completion in self.ring.completion() {
            let Some((id, buffer)) = self.in_flight.remove(&completion.user_data()) else {
                continue;
            };
            let wanted = buffer.len();
            into.push(match usize::try_from(completion.result()) {
                Ok(done) => (id, IoError::unless_whole(buffer, done, wanted)),
                Err(_) => (id, Err(IoError::Os(-completion.result()))),
            });
        }
    }

    /// Blocks until the kernel is done with every buffer.
    pub fn drain(mut self) {
        while !self.is_idle() {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return,
                _ => self.reap(&mut Vec::new()),
            }
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Closing a ring does not wait for its requests.
        self.in_flight.drain().for_each(std::mem::forget);
    }
}
