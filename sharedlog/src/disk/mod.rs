//! Carries out I/O on a volume without blocking the caller.

mod pool;
mod uring;

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use nix::sys::eventfd::{EfdFlags, EventFd};

use self::pool::Pool;
pub(crate) use self::pool::perform;
use self::uring::Uring;
use crate::io::{Buffer, IoError, IoOp};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Backend {
    /// io_uring where it is allowed, and otherwise `Pwrite`.
    #[default]
    Auto,
    IoUring,
    /// Blocking calls on a few threads.
    Pwrite,
    /// As `Pwrite`, with each write held back this long, to measure what a slower disk would do.
    SlowPwrite(Duration),
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Backend::Auto => "auto",
            Backend::IoUring => "io_uring",
            Backend::Pwrite | Backend::SlowPwrite(_) => "pwrite",
        })
    }
}

enum Engine {
    Uring(Box<Uring>),
    Pool(Pool),
}

/// A queue of requests to a volume. They complete in any order.
///
/// Its file descriptor is a non-blocking eventfd, which is readable when [`reap`](Disk::reap)
/// should be called. Dropping a `Disk` does not block, and does not stop requests in flight.
pub struct Disk {
    engine: Engine,
    wake: Arc<EventFd>,
}

impl Disk {
    pub(crate) fn new(file: &Arc<File>, backend: Backend) -> io::Result<Disk> {
        let wake = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let uring = || Uring::new(file.clone(), wake.clone()).map(Box::new).map(Engine::Uring);
        let pool = |delay| Pool::new(file, &wake, delay).map(Engine::Pool);
        let engine = match backend {
            Backend::IoUring => uring()?,
            Backend::Pwrite => pool(Duration::ZERO)?,
            Backend::SlowPwrite(delay) => pool(delay)?,
            Backend::Auto => uring().or_else(|error| {
                tracing::info!(%error, "io_uring is not available, so the volume uses pwrite");
                pool(Duration::ZERO)
            })?,
        };
        Ok(Disk { engine, wake })
    }

    /// The backend in use, which is never `Auto`.
    pub fn backend(&self) -> Backend {
        match self.engine {
            Engine::Uring(_) => Backend::IoUring,
            Engine::Pool(_) => Backend::Pwrite,
        }
    }

    /// Starts a request, or queues it behind those in flight. `id` comes back with its result.
    ///
    /// With io_uring, the calling thread must live until the request completes: the kernel may
    /// cancel it otherwise.
    pub fn submit(&mut self, id: u64, op: IoOp) {
        match &mut self.engine {
            Engine::Uring(uring) => uring.submit(id, op),
            Engine::Pool(pool) => pool.submit(id, op),
        }
    }

    /// Takes all the results that are waiting, which may be none, and resets the eventfd.
    pub fn reap(&mut self) -> impl Iterator<Item = (u64, Result<Buffer, IoError>)> + use<> {
        // Reset first, so that a completion that we miss below signals again. The read fails only
        // if there was no signal.
        let _ = self.wake.read();
        match &mut self.engine {
            Engine::Uring(uring) => uring.reap(),
            Engine::Pool(pool) => pool.reap(),
        }
        .into_iter()
    }
}

impl AsFd for Disk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }
}

fn signal(wake: &EventFd) {
    // This fails only if the counter is full, and then it is readable already.
    let _ = wake.write(1);
}
