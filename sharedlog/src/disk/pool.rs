//! The backend for where io_uring is forbidden: blocking calls on a few threads.

use std::fs::File;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use nix::errno::Errno;
use nix::sys::eventfd::EventFd;
use nix::sys::uio::pread;
use nix::unistd::fdatasync;

use super::signal;
use crate::io::{Buffer, IoError, IoOp, IoResult};
use crate::sys;

/// Enough for a log's batches, with its mark check and a stamp beside them.
const THREADS: usize = 8;

pub(super) struct Pool {
    requests: Sender<(u64, IoOp)>,
    results: Receiver<(u64, IoResult)>,
}

impl Pool {
    pub fn new(file: &Arc<File>, wake: &Arc<EventFd>, write_delay: Duration) -> io::Result<Pool> {
        let (requests, queue) = mpsc::channel();
        let (finished, results) = mpsc::channel();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..THREADS {
            let (file, wake) = (file.clone(), wake.clone());
            let (queue, finished) = (queue.clone(), finished.clone());
            thread::Builder::new().name("volume-io".into()).spawn(move || {
                let next = || queue.lock().ok()?.recv().ok();
                while let Some((id, op)) = next() {
                    if matches!(op, IoOp::Write { .. }) {
                        thread::sleep(write_delay);
                    }
                    if finished.send((id, perform(&file, op))).is_err() {
                        return;
                    }
                    signal(&wake);
                }
            })?;
        }
        Ok(Pool { requests, results })
    }

    pub fn submit(&mut self, id: u64, op: IoOp) {
        self.requests.send((id, op)).expect("the threads run until the pool is dropped");
    }

    pub fn reap(&mut self) -> Vec<(u64, IoResult)> {
        self.results.try_iter().collect()
    }
}

/// Carries a request out on the calling thread.
pub(crate) fn perform(file: &File, op: IoOp) -> IoResult {
    match op {
        IoOp::Read { offset, len } => {
            let mut buffer = Buffer::zeroed(len);
            let done = uninterrupted(|| pread(file, &mut buffer, offset.cast_signed()))?;
            IoError::unless_whole(buffer, done, len)
        }
        IoOp::Write { offset, data } => {
            let done = uninterrupted(|| sys::write_durably(file, &data, offset))?;
            let wanted = data.len();
            IoError::unless_whole(data, done, wanted)
        }
        IoOp::Flush => uninterrupted(|| fdatasync(file)).map(|()| Buffer::default()),
    }
}

fn uninterrupted<T>(mut call: impl FnMut() -> Result<T, Errno>) -> Result<T, IoError> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result.map_err(|errno| IoError::Os(errno as i32)),
        }
    }
}
