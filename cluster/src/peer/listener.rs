//! Accepting connections, and sorting peers from joiners and strangers.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::handshake::{self, Opening};
use super::socket::Socket;
use super::{Handler, Lane, join, service};
use crate::consensus::Consensus;

/// Bounds what connections that have proved nothing can hold.
const MAX_HANDSHAKES: usize = 256;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Listener {
    pub consensus: Arc<Consensus>,
    pub handler: Arc<dyn Handler>,
}

impl Listener {
    pub async fn run(self, socket: TcpListener) -> Infallible {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        loop {
            let slot = handshakes.clone().acquire_owned().await.ok();
            match socket.accept().await {
                Ok((stream, from)) => {
                    let serving = self.clone().serve(stream, slot);
                    tokio::spawn(async move {
                        let Err(error) = serving.await else { return };
                        match error.kind() {
                            io::ErrorKind::InvalidData | io::ErrorKind::Unsupported => {
                                tracing::warn!("closed the peer connection from {from}: {error}");
                            }
                            _ => tracing::debug!("the peer connection from {from} ended: {error}"),
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a peer connection: {error}");
                    sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    async fn serve(self, stream: TcpStream, slot: Option<OwnedSemaphorePermit>) -> io::Result<()> {
        let Listener { consensus, handler } = self;
        let local = consensus.peers.local.clone();
        let accepting = Socket::accept(stream, local.security.as_deref());
        let mut socket = timeout(local.timing.handshake(), accepting).await??;
        let (hello, to, lane) = match timeout(local.timing.handshake(), socket.hear()).await? {
            Ok(Opening::Peer { hello, to, lane }) => (hello, to, lane),
            Ok(Opening::Join { cluster, epoch, application, token }) => {
                let examining =
                    join::examine(&consensus, &mut socket, (cluster, epoch), application, token);
                return timeout(join::patience(&local.timing), examining).await?;
            }
            Ok(Opening::Who) => {
                return socket.say(&(local.volume.cluster, local.volume.epoch, local.node)).await;
            }
            Err(error) => {
                if error.kind() == io::ErrorKind::Unsupported {
                    // Any greeting tells the other end which version this is.
                    socket.say(&()).await?;
                }
                return Err(error);
            }
        };
        let removed = consensus.has_dropped(hello.node);
        let accepting = handshake::accept(&local, &mut socket, &hello, to, removed);
        if let Err(rejection) = timeout(local.timing.handshake(), accepting).await?? {
            rejection.rule_out_own_fault(&local).await;
            // Not a warning here: the dialer reports it, and knows when it is news.
            return Err(io::Error::other(rejection));
        }
        drop(slot);

        let (from, idle) = (hello.node, local.idle_limit());
        match lane {
            Lane::Control => {
                let address = &hello.peer_address;
                consensus.peers.ensure_dialer(from, address).dialed_in(address);
                service::serve_control(socket, idle, from, consensus).await
            }
            Lane::Data => {
                let serve = move |socket| service::serve_data(socket, idle, from, handler);
                socket.move_to(&local.caller, serve).await
            }
        }
    }
}
