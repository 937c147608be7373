//! Calls to the admin service, at whichever node answers.

use std::error::Error;
use std::time::Duration;

use betroth_api::MAX_RESPONSE_BYTES;
use betroth_api::v1::admin_client::AdminClient;
use betroth_client::{Client, Signed, tls_failure};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Response, Status};

use super::credentials;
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
        mut call: impl AsyncFnMut(AdminClient<Signed>) -> Result<Response<T>, Status>,
    ) -> Result<T, Failure> {
        self.call_on_channel(async |channel| call(admin_client(channel)).await).await
    }

    /// As [`Admin::call`], for any service.
    pub async fn call_on_channel<T>(
        &self,
        mut call: impl AsyncFnMut(Signed) -> Result<Response<T>, Status>,
    ) -> Result<T, Failure> {
        credentials::get()?;
        let give_up = Instant::now() + PATIENCE;
        loop {
            let (mut problems, mut denial) = (Vec::new(), None);
            for endpoint in &self.endpoints {
                match attempt(endpoint, &mut call).await {
                    Ok(answer) => return Ok(answer),
                    Err(status) if status.code() == Code::Unavailable => {
                        problems.push(format!("{endpoint}: {}", status.message()));
                    }
                    // It may be the fault of that node's certificate.
                    Err(status)
                        if status.code() == Code::Unauthenticated
                            && Some(endpoint) != self.endpoints.last() =>
                    {
                        denial = Some(refusal(endpoint, &status));
                    }
                    Err(status) => return Err(refusal(endpoint, &status)),
                }
            }
            if let Some(denial) = denial {
                return Err(denial);
            } else if Instant::now() >= give_up {
                return Err(no_node(&problems.join("; ")));
            }
            sleep(RETRY_INTERVAL).await;
        }
    }
}

/// Opens an SDK session.
pub async fn session(endpoints: &[String]) -> Result<Client, Failure> {
    Client::builder(endpoints).credentials(credentials::get()?).connect().await.map_err(|error| {
        match error {
            betroth_client::Error::Unavailable(why) => {
                let advice = "Name nodes in --endpoints or BETROTH_ENDPOINTS";
                Failure::new("unavailable", format!("{why}. {advice}"))
            }
            betroth_client::Error::Denied(why) => Failure::new("denied", why),
            error => error.into(),
        }
    })
}

fn no_node(problems: &str) -> Failure {
    let advice = "Check that a node is running, and name it in --endpoints or BETROTH_ENDPOINTS";
    Failure::new("unavailable", format!("no node could answer ({problems}). {advice}"))
}

/// One attempt. Whatever goes wrong on the way to the node is `Unavailable`.
pub async fn call_at<T>(
    endpoint: &str,
    call: impl AsyncFnOnce(AdminClient<Signed>) -> Result<Response<T>, Status>,
) -> Result<T, Status> {
    attempt(endpoint, async |channel| call(admin_client(channel)).await).await
}

fn admin_client(channel: Signed) -> AdminClient<Signed> {
    AdminClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES)
}

async fn attempt<T>(
    endpoint: &str,
    call: impl AsyncFnOnce(Signed) -> Result<Response<T>, Status>,
) -> Result<T, Status> {
    match timeout(CALL_TIMEOUT, call(connect(endpoint).await?)).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        // A status that the node sent has no source.
        Ok(Err(status)) => Err(status.source().map(unreachable).unwrap_or(status)),
        Err(_) => Err(Status::unavailable(format!("no answer in {CALL_TIMEOUT:?}"))),
    }
}

pub async fn connect(endpoint: &str) -> Result<Signed, Status> {
    let credentials = credentials::get().map_err(|why| Status::unauthenticated(why.to_string()))?;
    let target = credentials
        .endpoint(endpoint)
        .map_err(|error| unreachable(&error))?
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    match timeout(CONNECT_TIMEOUT, target.connect()).await {
        Ok(Ok(channel)) => Ok(credentials.sign(channel)),
        Ok(Err(error)) => Err(match tls_failure(&error) {
            Some(why) => Status::unauthenticated(format!("{endpoint}: {why}")),
            None => unreachable(&error),
        }),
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
        Code::FailedPrecondition | Code::AlreadyExists => "refused",
        Code::Unauthenticated | Code::PermissionDenied => "denied",
        Code::ResourceExhausted => "full",
        Code::Unimplemented => {
            let why = "it is not a Betroth node, or is of an older release";
            return Failure::new("failed", format!("{endpoint} does not know this call: {why}"));
        }
        _ => "failed",
    };
    Failure::new(code, status.message())
}
