//! Calls to the admin service, at whichever node answers.

use std::error::Error;
use std::time::Duration;

use betroth_api::MAX_RESPONSE_BYTES;
use betroth_api::v1::admin_client::AdminClient;
use betroth_client::Client;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use super::exit::Failure;

/// Long enough for a node to start, or for a takeover to end.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A paused node still accepts connections. Pings tell it from one that waits for a database.
const PING_INTERVAL: Duration = Duration::from_millis(500);
const PING_TIMEOUT: Duration = Duration::from_millis(1500);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Admin {
    endpoints: Vec<String>,
}

impl Admin {
    pub fn new(endpoints: &[String]) -> Admin {
        Admin { endpoints: endpoints.to_vec() }
    }

    /// Tries each endpoint in turn until one gives an answer or a refusal. The call may reach the
    /// cluster more than once.
    pub async fn call<T>(
        &self,
        mut call: impl AsyncFnMut(AdminClient<Channel>) -> Result<Response<T>, Status>,
    ) -> Result<T, Failure> {
        self.call_on_channel(async |channel| call(admin_client(channel)).await).await
    }

    /// As [`Admin::call`], for any service.
    pub async fn call_on_channel<T>(
        &self,
        mut call: impl AsyncFnMut(Channel) -> Result<Response<T>, Status>,
    ) -> Result<T, Failure> {
        let give_up = Instant::now() + PATIENCE;
        loop {
            let mut problems = Vec::new();
            for endpoint in &self.endpoints {
                match attempt(endpoint, &mut call).await {
                    Ok(answer) => return Ok(answer),
                    Err(status) if status.code() == Code::Unavailable => {
                        problems.push(format!("{endpoint}: {}", status.message()));
                    }
                    Err(status) => return Err(refusal(endpoint, &status)),
                }
            }
            if Instant::now() >= give_up {
                return Err(no_node(&problems.join("; ")));
            }
            sleep(RETRY_INTERVAL).await;
        }
    }
}

/// Opens an SDK session.
pub async fn session(endpoints: &[String]) -> Result<Client, Failure> {
    Client::connect(endpoints).await.map_err(|error| match error {
        betroth_client::Error::Unavailable(why) => {
            let advice = "Name nodes in --endpoints or BETROTH_ENDPOINTS";
            Failure::new("unavailable", format!("{why}. {advice}"))
        }
        error => error.into(),
    })
}

fn no_node(problems: &str) -> Failure {
    let advice = "Check that a node is running, and name it in --endpoints or BETROTH_ENDPOINTS";
    Failure::new("unavailable", format!("no node could answer ({problems}). {advice}"))
}

/// One attempt. Whatever goes wrong on the way to the node is `Unavailable`.
pub async fn call_at<T>(
    endpoint: &str,
    call: impl AsyncFnOnce(AdminClient<Channel>) -> Result<Response<T>, Status>,
) -> Result<T, Status> {
    attempt(endpoint, async |channel| call(admin_client(channel)).await).await
}

fn admin_client(channel: Channel) -> AdminClient<Channel> {
    AdminClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES)
}

async fn attempt<T>(
    endpoint: &str,
    call: impl AsyncFnOnce(Channel) -> Result<Response<T>, Status>,
) -> Result<T, Status> {
    match timeout(CALL_TIMEOUT, call(connect(endpoint).await?)).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        // A status that the node sent has no source.
        Ok(Err(status)) => Err(status.source().map(unreachable).unwrap_or(status)),
        Err(_) => Err(Status::unavailable(format!("no answer in {CALL_TIMEOUT:?}"))),
    }
}

pub async fn connect(endpoint: &str) -> Result<Channel, Status> {
    let target = Endpoint::from_shared(format!("http://{endpoint}"))
        .map_err(|error| unreachable(&error))?
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    match timeout(CONNECT_TIMEOUT, target.connect()).await {
        Ok(connected) => connected.map_err(|error| unreachable(&error)),
        Err(_) => Err(Status::unavailable(format!("no connection in {CONNECT_TIMEOUT:?}"))),
    }
}

fn unreachable(error: &(dyn Error + 'static)) -> Status {
    Status::unavailable(betroth_api::root_cause(error))
}

fn refusal(endpoint: &str, status: &Status) -> Failure {
    let code = match status.code() {
        Code::InvalidArgument | Code::OutOfRange => "invalid",
        Code::NotFound => "not_found",
        Code::FailedPrecondition | Code::AlreadyExists | Code::PermissionDenied => "refused",
        Code::ResourceExhausted => "full",
        Code::Unimplemented => {
            let why = "it is not a Betroth node, or is of an older release";
            return Failure::new("failed", format!("{endpoint} does not know this call: {why}"));
        }
        _ => "failed",
    };
    Failure::new(code, status.message())
}
