//! Serves queues and topics over HTTP.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::{get, post};
use axum::{Json, Router};
use betroth_api::v1::queue_answer::{Code, Kind as Said};
use betroth_api::v1::queue_call::{self as call, Empty, Kind};
use betroth_queue::Refusal;

use super::json::{
    Nothing, QueueDelete, QueueDeleted, QueueDequeue, QueueEnqueue, QueueEnqueued, QueueList,
    QueueMessages, QueuePeek, QueuePurged, QueueRedrive, QueueRedriven, QueueSettings, QueueStatus,
    Topic, TopicList, TopicPublished,
};
use super::{serve, wire};
use crate::access::Caller;
use crate::node::Node;
use crate::server::http::{Body, Failure};

const DEFAULT_PEEK: u32 = 10;

type Shared = State<Arc<Node>>;
type Answer<T> = Result<Json<T>, Failure>;

#[derive(utoipa::OpenApi)]
#[openapi(paths(
    list,
    create,
    show,
    enqueue,
    dequeue,
    peek,
    update,
    purge,
    redrive,
    delete,
    list_topics,
    set_topic,
    publish,
    delete_topic
))]
pub(crate) struct Api;

pub(crate) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/v1/queues", get(list).post(create))
        .route("/v1/queues/{name}", get(show))
        .route("/v1/queues/{name}/enqueue", post(enqueue))
        .route("/v1/queues/{name}/dequeue", post(dequeue))
        .route("/v1/queues/{name}/peek", post(peek))
        .route("/v1/queues/{name}/update", post(update))
        .route("/v1/queues/{name}/purge", post(purge))
        .route("/v1/queues/{name}/redrive", post(redrive))
        .route("/v1/queues/{name}/delete", post(delete))
        .route("/v1/topics", get(list_topics).post(set_topic))
        .route("/v1/topics/{name}/publish", post(publish))
        .route("/v1/topics/{name}/delete", post(delete_topic))
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Failure {
        let failure = match wire::failure(refusal) {
            Ok(failure) => failure,
            Err(refusal) => return refusal.into(),
        };
        let (status, code) = match failure.code() {
            Code::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Code::QueueFull => (StatusCode::INSUFFICIENT_STORAGE, "queue_full"),
            Code::VolumeFull => (StatusCode::INSUFFICIENT_STORAGE, "volume_full"),
            Code::OutcomeUnknown | Code::Unspecified => {
                (StatusCode::GATEWAY_TIMEOUT, "outcome_unknown")
            }
        };
        Failure::new(status, code, failure.message)
    }
}

struct Name(String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Name, Failure> {
        let path = Path::<String>::from_request_parts(parts, state).await;
        Ok(Name(path.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?.0))
    }
}

/// A caller that hangs up drops this future, and so ends its wait. A node that has drained ends it
/// with no messages, so that the caller is not left to wonder what a broken connection took.
async fn ask_in(
    node: &Arc<Node>,
    caller: &Caller,
    name: &str,
    tid: Option<&str>,
    kind: Result<Kind, Refusal>,
) -> Result<Option<Said>, Refusal> {
    let mut ready = node.engine.ready();
    let drained = async {
        let _ = ready.wait_for(|own| own.is_none() && node.engine.is_draining()).await;
    };
    serve(node, caller, name, tid, kind, drained).await
}

async fn ask(
    node: &Arc<Node>,
    caller: &Caller,
    name: &str,
    kind: Kind,
) -> Result<Option<Said>, Refusal> {
    ask_in(node, caller, name, None, Ok(kind)).await
}

/// On gRPC 0 stands for the default, but here it can only be a mistake.
fn max_or<T: Default + PartialEq>(max: Option<T>, default: T) -> Result<T, Refusal> {
    if max == Some(T::default()) {
        return Err(Refusal::Invalid("`max` is 1 or more".to_owned()));
    }
    Ok(max.unwrap_or(default))
}

fn messages(said: Option<Said>) -> Answer<QueueMessages> {
    let Some(Said::Messages(messages)) = said else { return Err(Refusal::Unknown.into()) };
    Ok(Json(messages.into()))
}

fn status(said: Option<Said>) -> Answer<QueueStatus> {
    let Some(Said::Queue(queue)) = said else { return Err(Refusal::Unknown.into()) };
    Ok(Json((*queue).into()))
}

fn count(said: Option<Said>) -> Result<u64, Refusal> {
    let Some(Said::Count(count)) = said else { return Err(Refusal::Unknown) };
    Ok(count)
}

/// Lists the queues.
#[utoipa::path(
    get,
    path = "/v1/queues",
    tag = "queues",
    operation_id = "list_queues",
    responses((status = 200, description = "The queues", body = QueueList)),
)]
async fn list(State(node): Shared, caller: Caller) -> Answer<QueueList> {
    let Some(Said::Queues(listed)) = ask(&node, &caller, "", Kind::List(Empty {})).await? else {
        return Err(Refusal::Unknown.into());
    };
    Ok(Json(QueueList { queues: listed.queues.into_iter().map(Into::into).collect() }))
}

/// Makes a queue. It succeeds also if the queue exists with these very settings.
#[utoipa::path(
    post,
    path = "/v1/queues",
    tag = "queues",
    operation_id = "create_queue",
    request_body = QueueSettings,
    responses((status = 200, description = "The queue", body = QueueStatus)),
)]
async fn create(
    State(node): Shared,
    caller: Caller,
    Body(mut body): Body<QueueSettings>,
) -> Answer<QueueStatus> {
    let name =
        body.name.take().ok_or_else(|| Refusal::Invalid("give the queue a `name`".into()))?;
    status(ask(&node, &caller, &name, Kind::Create(body.into())).await?)
}

/// Shows a queue's settings and counts.
#[utoipa::path(
    get,
    path = "/v1/queues/{name}",
    tag = "queues",
    operation_id = "show_queue",
    params(("name" = String, Path)),
    responses((status = 200, description = "The queue", body = QueueStatus)),
)]
async fn show(State(node): Shared, caller: Caller, Name(name): Name) -> Answer<QueueStatus> {
    status(ask(&node, &caller, &name, Kind::Show(Empty {})).await?)
}

/// Puts messages into a queue. With a `tid`, a failure aborts that transaction.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/enqueue",
    tag = "queues",
    params(("name" = String, Path)),
    request_body = QueueEnqueue,
    responses((status = 200, description = "Durable, or part of the transaction", body = QueueEnqueued)),
)]
async fn enqueue(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(mut body): Body<QueueEnqueue>,
) -> Answer<QueueEnqueued> {
    let (tid, is_batch) = (body.tid.take(), body.messages.is_some());
    let kind = body.into_wire().map(Kind::Enqueue);
    let Some(Said::Enqueued(enqueued)) =
        ask_in(&node, &caller, &name, tid.as_deref(), kind).await?
    else {
        return Err(Refusal::Unknown.into());
    };
    let mut ids = enqueued.ids.iter().map(u64::to_string);
    Ok(Json(if is_batch {
        QueueEnqueued { id: None, ids: Some(ids.collect()) }
    } else {
        QueueEnqueued { id: ids.next(), ids: None }
    }))
}

/// Takes messages. With a `tid`, they go back if that transaction aborts.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/dequeue",
    tag = "queues",
    params(("name" = String, Path)),
    request_body = QueueDequeue,
    responses((status = 200, description = "The messages, or none", body = QueueMessages)),
)]
async fn dequeue(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(body): Body<QueueDequeue>,
) -> Answer<QueueMessages> {
    let (wait_ms, correlation_id) =
        (body.wait_ms.unwrap_or(0), body.correlation_id.unwrap_or_default());
    let kind = max_or(body.max, 1)
        .map(|max| Kind::Dequeue(call::Dequeue { max, wait_ms, correlation_id }));
    messages(ask_in(&node, &caller, &name, body.tid.as_deref(), kind).await?)
}

/// Reads messages without taking them: the ready ones in order, and then the others.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/peek",
    tag = "queues",
    params(("name" = String, Path)),
    request_body = QueuePeek,
    responses((status = 200, description = "One page", body = QueueMessages)),
)]
async fn peek(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(body): Body<QueuePeek>,
) -> Answer<QueueMessages> {
    let after = body.after.map(|text| text.parse()).transpose();
    let after = after.map_err(|_| Refusal::Invalid("`after` takes the `next` of a peek".into()))?;
    let (max, correlation_id) =
        (max_or(body.max, DEFAULT_PEEK)?, body.correlation_id.unwrap_or_default());
    messages(
        ask(&node, &caller, &name, Kind::Peek(call::Peek { max, correlation_id, after })).await?,
    )
}

/// Changes the settings that are given.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/update",
    tag = "queues",
    operation_id = "update_queue",
    params(("name" = String, Path)),
    request_body = QueueSettings,
    responses((status = 200, description = "The queue", body = QueueStatus)),
)]
async fn update(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(body): Body<QueueSettings>,
) -> Answer<QueueStatus> {
    if body.name.as_ref().is_some_and(|other| *other != name) {
        return Err(Refusal::Invalid("a queue cannot be renamed".to_owned()).into());
    }
    status(ask(&node, &caller, &name, Kind::Update(body.into())).await?)
}

/// Drops every message that no transaction holds.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/purge",
    tag = "queues",
    operation_id = "purge_queue",
    params(("name" = String, Path)),
    responses((status = 200, description = "How many were dropped", body = QueuePurged)),
)]
async fn purge(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    _: Body<Nothing>,
) -> Answer<QueuePurged> {
    let purged = count(ask(&node, &caller, &name, Kind::Purge(Empty {})).await?)?;
    Ok(Json(QueuePurged { purged }))
}

/// Moves messages out of a dead-letter queue.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/redrive",
    tag = "queues",
    operation_id = "redrive_queue",
    params(("name" = String, Path)),
    request_body = QueueRedrive,
    responses((status = 200, description = "How many were moved", body = QueueRedriven)),
)]
async fn redrive(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(body): Body<QueueRedrive>,
) -> Answer<QueueRedriven> {
    let redrive = call::Redrive { to: body.to.unwrap_or_default(), max: max_or(body.max, 0)? };
    let moved = count(ask(&node, &caller, &name, Kind::Redrive(redrive)).await?)?;
    Ok(Json(QueueRedriven { moved }))
}

/// Deletes a queue that is empty, or with `force` any queue.
#[utoipa::path(
    post,
    path = "/v1/queues/{name}/delete",
    tag = "queues",
    operation_id = "delete_queue",
    params(("name" = String, Path)),
    request_body = QueueDelete,
    responses((status = 200, description = "It is gone", body = QueueDeleted)),
)]
async fn delete(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(body): Body<QueueDelete>,
) -> Answer<QueueDeleted> {
    let delete = call::Delete { force: body.force.unwrap_or(false) };
    ask(&node, &caller, &name, Kind::Delete(delete)).await?;
    Ok(Json(QueueDeleted { deleted: name }))
}

/// Lists the topics.
#[utoipa::path(
    get,
    path = "/v1/topics",
    tag = "queues",
    responses((status = 200, description = "The topics", body = TopicList)),
)]
async fn list_topics(State(node): Shared, caller: Caller) -> Answer<TopicList> {
    let Some(Said::Topics(listed)) = ask(&node, &caller, "", Kind::ListTopics(Empty {})).await?
    else {
        return Err(Refusal::Unknown.into());
    };
    let topics = listed.topics.into_iter().map(|it| Topic { name: it.name, queues: it.queues });
    Ok(Json(TopicList { topics: topics.collect() }))
}

/// Makes a topic, or replaces its queues.
#[utoipa::path(
    post,
    path = "/v1/topics",
    tag = "queues",
    request_body = Topic,
    responses((status = 200, description = "The topic", body = Topic)),
)]
async fn set_topic(State(node): Shared, caller: Caller, Body(body): Body<Topic>) -> Answer<Topic> {
    let set = call::SetTopic { queues: body.queues.clone() };
    ask(&node, &caller, &body.name, Kind::SetTopic(set)).await?;
    Ok(Json(body))
}

/// Puts messages into all of a topic's queues, or into none.
#[utoipa::path(
    post,
    path = "/v1/topics/{name}/publish",
    tag = "queues",
    params(("name" = String, Path)),
    request_body = QueueEnqueue,
    responses((status = 200, description = "Durable, or part of the transaction", body = TopicPublished)),
)]
async fn publish(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    Body(mut body): Body<QueueEnqueue>,
) -> Answer<TopicPublished> {
    let tid = body.tid.take();
    match ask_in(&node, &caller, &name, tid.as_deref(), body.into_wire().map(Kind::Publish)).await?
    {
        Some(Said::Published(published)) => Ok(Json(TopicPublished { queues: published.queues })),
        _ => Err(Refusal::Unknown.into()),
    }
}

/// Deletes a topic, and leaves its queues.
#[utoipa::path(
    post,
    path = "/v1/topics/{name}/delete",
    tag = "queues",
    params(("name" = String, Path)),
    responses((status = 200, description = "It is gone", body = QueueDeleted)),
)]
async fn delete_topic(
    State(node): Shared,
    caller: Caller,
    Name(name): Name,
    _: Body<Nothing>,
) -> Answer<QueueDeleted> {
    ask(&node, &caller, &name, Kind::DeleteTopic(Empty {})).await?;
    Ok(Json(QueueDeleted { deleted: name }))
}
