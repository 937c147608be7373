//! A TCP relay in front of one node, which can fall silent without closing anything.

use std::net::SocketAddr;

use betroth_cluster::Config;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub struct Relay(watch::Sender<bool>);

impl Relay {
    /// Makes the node of `config` advertise a new relay. It runs until the test's runtime ends.
    pub async fn before(config: &mut Config) -> Relay {
        let listener = TcpListener::bind(config.peer_listen).await.unwrap();
        config.peer_advertise = Some(listener.local_addr().unwrap().to_string());
        // The relay holds this port on the rig's address, so it is free on that address's twin.
        let SocketAddr::V4(mut target) = listener.local_addr().unwrap() else { unreachable!() };
        let [a, b, c, d] = target.ip().octets();
        target.set_ip([a, b, c, d + 128].into());
        config.peer_listen = target.into();

        let (open, gate) = watch::channel(true);
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut gate = gate.clone();
                tokio::spawn(async move {
                    let Ok(mut far) = TcpStream::connect(target).await else { return };
                    tokio::select! {
                        biased;
                        _ = gate.wait_for(|open| !open) => {}
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                    }
                    let _ = gate.wait_for(|open| *open).await;
                });
            }
        });
        Relay(open)
    }

    pub fn set_open(&self, open: bool) {
        self.0.send_replace(open);
    }
}
