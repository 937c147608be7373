//! This node's connections to other clusters: one to each, which all calls share.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use betroth_api::v1::peers_client::PeersClient;
use betroth_api::v1::{HelloRequest, HelloResponse};
use betroth_api::{MAX_RESPONSE_BYTES, describe, root_cause};
use betroth_client::{Credentials, tls_failure};
use betroth_cluster::catalog::Peer;
use betroth_types::ClusterId;
use futures::future::{BoxFuture, Shared};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, interval, timeout};
use tonic::transport::Channel;
use tonic::{Response, Status};

use crate::access::Tls;

/// A link that has been cut carries nothing, not even a reset, so only pings can tell.
const PING_INTERVAL: Duration = Duration::from_millis(400);
const PING_TIMEOUT: Duration = Duration::from_millis(1200);
/// New attempts start while old ones wait, since TCP would wait seconds to repeat a lost SYN.
const REDIAL: Duration = Duration::from_millis(400);
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a failure stands for all callers.
const REST: Duration = Duration::from_millis(100);
const MAX_ENDPOINTS: usize = 32;

pub(crate) type Client = PeersClient<Channel>;
type Dial = Shared<BoxFuture<'static, Result<Connection, (String, Instant)>>>;

#[derive(Clone)]
pub(crate) struct Connection {
    client: Client,
    pub cluster: ClusterId,
    /// Those that were dialed, and the cluster's other nodes if they can be reached the same way.
    pub endpoints: Arc<BTreeSet<String>>,
}

pub(crate) struct Links {
    tls: Option<Arc<Tls>>,
    by_cluster: Mutex<HashMap<ClusterId, Link>>,
}

struct Link {
    peer: Peer,
    learned: Arc<BTreeSet<String>>,
    dial: Option<Dial>,
}

impl Links {
    pub fn new(tls: Option<Arc<Tls>>) -> Links {
        Links { tls, by_cluster: Mutex::default() }
    }

    /// As the certificates are now.
    pub fn credentials(&self) -> Credentials {
        self.tls.as_ref().map(|tls| tls.to_clusters()).unwrap_or_default()
    }

    fn by_cluster(&self) -> MutexGuard<'_, HashMap<ClusterId, Link>> {
        self.by_cluster.lock().expect("a panic ends the process")
    }

    /// Drops the links to clusters that are peers no more, or have other endpoints now.
    pub fn follow<'a>(&self, peers: impl Iterator<Item = &'a Peer> + Clone) {
        self.by_cluster().retain(|_, link| peers.clone().any(|peer| *peer == link.peer));
    }

    /// Makes a call that is safe to repeat, at whichever of the peer's nodes answers.
    pub async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        peer: &Peer,
        call: impl Fn(Client) -> F,
    ) -> Result<T, String> {
        let mut problem = String::new();
        // A connection can have died while it was idle.
        for _ in 0..2 {
            let dial = self.dial(peer);
            let connection = dial.clone().await.map_err(|(problem, _)| problem)?;
            match call(connection.client).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => problem = describe(&status),
            }
            if let Some(link) = self.by_cluster().get_mut(&peer.cluster) {
                link.learned = connection.endpoints;
                link.dial.take_if(|current| current.ptr_eq(&dial));
            }
        }
        Err(problem)
    }

    fn dial(&self, peer: &Peer) -> Dial {
        let mut links = self.by_cluster();
        let new = || Link { peer: peer.clone(), learned: Arc::default(), dial: None };
        let link = links.entry(peer.cluster).or_insert_with(new);
        link.dial.take_if(|dial| matches!(dial.peek(), Some(Err((_, at))) if at.elapsed() >= REST));
        let start = || {
            let endpoints = peer.endpoints.iter().chain(&*link.learned).cloned().collect();
            let dial = connect(endpoints, Some(peer.cluster), self.credentials());
            dial.map(|result| result.map_err(|why| (why, Instant::now()))).boxed().shared()
        };
        link.dial.get_or_insert_with(start).clone()
    }
}

/// Dials every endpoint at once, and keeps the first that answers for a working cluster.
pub(crate) async fn connect(
    mut endpoints: BTreeSet<String>,
    expected: Option<ClusterId>,
    credentials: Credentials,
) -> Result<Connection, String> {
    let mut problems = BTreeSet::new();
    let race = async {
        let (mut attempts, mut rounds) = (FuturesUnordered::new(), interval(REDIAL));
        let round =
            || endpoints.iter().map(|endpoint| greet(endpoint.clone(), expected, &credentials));
        rounds.tick().await;
        attempts.extend(round());
        loop {
            tokio::select! {
                _ = rounds.tick() => attempts.extend(round()),
                attempt = attempts.next() => match attempt? {
                    Ok(found) => return Some(found),
                    Err(problem) => drop(problems.insert(problem)),
                },
            }
        }
    };
    let Ok(Some((client, hello))) = timeout(DIAL_TIMEOUT, race).await else {
        let problem = problems.pop_first();
        return Err(problem.unwrap_or_else(|| format!("no answer in {DIAL_TIMEOUT:?}")));
    };
    // Behind a proxy or an address translator, the nodes' own addresses mean nothing here.
    if hello.addresses.iter().any(|address| endpoints.contains(address)) {
        let room = MAX_ENDPOINTS.saturating_sub(endpoints.len());
        endpoints.extend(hello.addresses.into_iter().take(room));
    }
    Ok(Connection { client, cluster: ClusterId(hello.cluster), endpoints: endpoints.into() })
}

async fn greet(
    endpoint: String,
    expected: Option<ClusterId>,
    credentials: &Credentials,
) -> Result<(Client, HelloResponse), String> {
    let attempt = async {
        let target = credentials
            .endpoint(&endpoint)
            .map_err(|error| error.to_string())?
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .keep_alive_while_idle(true);
        let failed = |error| tls_failure(&error).unwrap_or_else(|| root_cause(&error));
        let channel = target.connect().await.map_err(failed)?;
        let mut client = PeersClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
        let hello = client.hello(HelloRequest {}).await.map_err(|status| describe(&status))?;
        let found = ClusterId(hello.get_ref().cluster);
        if expected.is_some_and(|expected| expected != found) {
            return Err(format!("it belongs to another cluster, {found}"));
        }
        Ok((client, hello.into_inner()))
    };
    attempt.await.map_err(|why| format!("{endpoint}: {why}"))
}
