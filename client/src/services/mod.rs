//! Transactional services: call one inside a transaction, queue a request for one, or offer one.
//!
//! ```no_run
//! use betroth_client::{Client, postgres::Connection};
//!
//! # async fn example(client: Client, db: Connection) -> Result<(), Box<dyn std::error::Error>> {
//! // A server
//! let offer = client.offer("billing", None).await?;
//! offer
//!     .serve(async |tx, request| {
//!         tx.enlist("billing", &db).await?;
//!         db.execute("INSERT INTO invoices VALUES ($1)", &[&request.body]).await?;
//!         Ok("billed".into())
//!     })
//!     .await?;
//!
//! // A caller
//! let tx = client.begin().await?;
//! let reply = tx.call("billing", "order 7").await?;
//! tx.commit().await?;
//! # Ok(())
//! # }
//! ```

mod calling;
mod queued;
mod serving;

use betroth_api::v1::{self, reply, request, service_answer, service_call};
pub use calling::Call;
pub use queued::{Progress, Submission, Submitted};
pub use serving::{HandlerError, Offer, Request};

use crate::{Client, Error};

/// A service, as [`Client::list_services`] finds it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Service {
    /// What it is called by.
    pub name: String,
    /// The JSON Schema of its requests.
    pub schema: Option<String>,
    /// The clients that serve it now.
    pub servers: u32,
    /// How many calls they can take at once.
    pub workers: u32,
    /// The workers that are in a call.
    pub busy: u32,
    /// Submitted requests that have no reply yet. `None` if their queue is out of reach.
    pub queued: Option<u64>,
}

impl Client {
    /// Every service that has been offered and not removed, by name.
    pub async fn list_services(&self) -> Result<Vec<Service>, Error> {
        let answer = self.ask_services(service_call::Kind::List(v1::ServiceList {})).await?;
        let Some(service_answer::Kind::Listed(listed)) = answer else {
            return Err(Error::bad_reply());
        };
        let convert = |v1::ServiceSummary { name, schema, servers, workers, busy, queued }| {
            let schema = Some(schema).filter(|schema: &String| !schema.is_empty());
            Service { name, schema, servers, workers, busy, queued }
        };
        Ok(listed.services.into_iter().map(convert).collect())
    }

    /// Forgets a service and its replies. It must have no server and no queued request.
    pub async fn remove_service(&self, service: &str) -> Result<(), Error> {
        let remove = v1::ServiceRemove { service: service.to_owned() };
        self.ask_services(service_call::Kind::Remove(remove)).await.map(drop)
    }

    /// The request must be safe to repeat.
    async fn ask_services(
        &self,
        kind: service_call::Kind,
    ) -> Result<Option<service_answer::Kind>, Error> {
        self.anchor.link.ask(wrap(kind), None).await.map(unwrap)
    }
}

fn wrap(kind: service_call::Kind) -> request::Kind {
    request::Kind::Service(v1::ServiceCall { kind: Some(kind) })
}

fn unwrap(reply: Option<reply::Kind>) -> Option<service_answer::Kind> {
    match reply? {
        reply::Kind::Service(answer) => answer.kind,
        _ => None,
    }
}
