//! A three-node etcd on loopback, and the few calls that the benchmarks make to it.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};

const START_PATIENCE: Duration = Duration::from_secs(30);

pub struct Etcd {
    members: Vec<Child>,
    channels: Vec<Channel>,
}

impl Etcd {
    /// `None` if there is no `etcd` on the path.
    pub async fn start(dir: &Path) -> anyhow::Result<Option<Etcd>> {
        let ports = (0..6).map(|_| TcpListener::bind("127.0.0.1:0"));
        let urls = (ports.collect::<Result<Vec<_>, _>>()?.iter())
            .map(|port| Ok(format!("http://{}", port.local_addr()?)))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let (clients, peers) = urls.split_at(3);
        let all = Vec::from_iter(peers.iter().enumerate().map(|(n, url)| format!("e{n}={url}")));
        let mut etcd = Etcd { members: Vec::new(), channels: Vec::new() };
        for (n, (client, peer)) in clients.iter().zip(peers).enumerate() {
            let mut command = Command::new("etcd");
            command.args(["--name", &format!("e{n}"), "--initial-cluster", &all.join(",")]);
            command.arg("--data-dir").arg(dir.join(format!("etcd{n}")));
            command.args(["--listen-client-urls", client, "--advertise-client-urls", client]);
            command.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
            match command.kill_on_drop(true).spawn() {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                member => etcd.members.push(member.context("cannot start etcd")?),
            }
            etcd.channels.push(Endpoint::from_shared(client.clone())?.connect_lazy());
        }
        let give_up = Instant::now() + START_PATIENCE;
        for n in 0..3 {
            while !matches!(timeout(Duration::from_secs(2), etcd.client(n)).await, Ok(Ok(_))) {
                if Instant::now() >= give_up {
                    bail!("etcd did not start within {START_PATIENCE:?}");
                }
                sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(Some(etcd))
    }

    /// A client with a lease of its own, on the connection that it shares with every third other.
    pub async fn client(&self, nth: usize) -> anyhow::Result<Client> {
        let mut client = Client { grpc: Grpc::new(self.channels[nth % 3].clone()), lease: 0 };
        let request = LeaseRequest { ttl_s: 1_000_000 };
        let lease: Lease = client.call("/etcdserverpb.Lease/LeaseGrant", request).await?;
        Ok(Client { lease: lease.id, ..client })
    }

    pub async fn stop(mut self) {
        for member in &mut self.members {
            let _ = member.kill().await;
        }
    }
}

pub struct Client {
    grpc: Grpc<Channel>,
    lease: i64,
}

impl Client {
    pub async fn lock_and_unlock(&mut self, name: &str) -> anyhow::Result<()> {
        let request = LockRequest { name: name.into(), lease: self.lease };
        let Locked { key } = self.call("/v3lockpb.Lock/Lock", request).await?;
        self.call("/v3lockpb.Lock/Unlock", UnlockRequest { key }).await
    }

    pub async fn put(&mut self, key: &str) -> anyhow::Result<()> {
        self.call("/etcdserverpb.KV/Put", PutRequest { key: key.into(), value: vec![0; 64] }).await
    }

    async fn call<Response: prost::Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl prost::Message + 'static,
    ) -> anyhow::Result<Response> {
        self.grpc.ready().await?;
        let (path, codec) = (PathAndQuery::from_static(path), tonic_prost::ProstCodec::default());
        let response = self.grpc.unary(tonic::Request::new(request), path, codec).await;
        Ok(response.context("etcd failed a call")?.into_inner())
    }
}

#[derive(prost::Message)]
struct LeaseRequest {
    #[prost(int64, tag = 1)]
    ttl_s: i64,
}

#[derive(prost::Message)]
struct Lease {
    #[prost(int64, tag = 2)]
    id: i64,
}

#[derive(prost::Message)]
struct LockRequest {
    #[prost(bytes = "vec", tag = 1)]
    name: Vec<u8>,
    #[prost(int64, tag = 2)]
    lease: i64,
}

#[derive(prost::Message)]
struct Locked {
    #[prost(bytes = "vec", tag = 2)]
    key: Vec<u8>,
}

#[derive(prost::Message)]
struct UnlockRequest {
    #[prost(bytes = "vec", tag = 1)]
    key: Vec<u8>,
}

#[derive(prost::Message)]
struct PutRequest {
    #[prost(bytes = "vec", tag = 1)]
    key: Vec<u8>,
    #[prost(bytes = "vec", tag = 2)]
    value: Vec<u8>,
}
