//! Ctrl-C, for commands that have something to clean up.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::exit::Failure;

/// Once one has been made, SIGINT, SIGTERM and SIGHUP no longer end the process.
pub struct Interrupt([Signal; 3]);

impl Interrupt {
    pub fn catch() -> io::Result<Interrupt> {
        let [interrupt, terminate, hangup] =
            [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
        Ok(Interrupt([interrupt?, terminate?, hangup?]))
    }

    /// Runs `work`, or drops it at the next signal.
    pub async fn or<T>(
        &mut self,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            result = work => return result,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
        Err(Failure::new("interrupted", "interrupted").into())
    }
}
