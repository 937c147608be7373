//! Who may call each route and RPC of a secure node. One that is not listed here is denied to all.
//!
//! Scopes depend on what a call names, so its handler checks those.

use betroth_cluster::catalog::Role;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// Anyone, even without TLS.
    Probe,
    /// Anyone.
    Public,
    /// A node of this cluster or of another, by its certificate.
    Cluster,
    /// A token with at least this role.
    Token(Role),
}

const JOIN: Rule = Rule::Token(Role::Join);
const READ: Rule = Rule::Token(Role::ReadOnly);
const WORK: Rule = Rule::Token(Role::Application);
const OPERATE: Rule = Rule::Token(Role::Operator);

/// `route` is as the router has it, with its `{parameters}`.
pub(crate) fn for_route(method: &str, route: &str) -> Option<Rule> {
    let method = if method == "HEAD" { "GET" } else { method };
    Some(match (method, route) {
        ("GET", "/healthz" | "/readyz") => Rule::Probe,
        ("GET", "/" | "/console/{file}") => Rule::Public,
        (
            "GET",
            "/openapi.json"
            | "/console/api/status"
            | "/console/api/peers"
            | "/console/api/past"
            | "/console/api/locks"
            | "/console/api/transactions"
            | "/console/api/transactions/{tid}",
        ) => READ,
        (
            "POST",
            "/console/api/transactions/{tid}/resolve" | "/console/api/transactions/{tid}/forget",
        ) => OPERATE,
        ("GET", "/metrics" | "/v1/transactions/{tid}" | "/v1/services") => READ,
        (
            "POST",
            "/v1/execute"
            | "/v1/transactions"
            | "/v1/transactions/{tid}/branches"
            | "/v1/transactions/{tid}/execute"
            | "/v1/transactions/{tid}/commit"
            | "/v1/transactions/{tid}/abort"
            | "/v1/transactions/{tid}/rollback-only"
            | "/v1/transactions/{tid}/locks"
            | "/v1/lock-sessions"
            | "/v1/lock-sessions/{session}/reclaim"
            | "/v1/lock-sessions/{session}/keep-alive"
            | "/v1/lock-sessions/{session}/close"
            | "/v1/lock-sessions/{session}/acquire"
            | "/v1/lock-sessions/{session}/convert"
            | "/v1/lock-sessions/{session}/cancel"
            | "/v1/lock-sessions/{session}/release"
            | "/v1/services/{name}/call"
            | "/v1/services/{name}/submit",
        )
        | ("GET", "/v1/services/{name}/replies/{id}") => WORK,
        ("POST", "/v1/services/{name}/remove") => OPERATE,
        ("GET", "/v1/queues" | "/v1/queues/{name}" | "/v1/topics")
        | ("POST", "/v1/queues/{name}/peek") => READ,
        (
            "POST",
            "/v1/queues/{name}/enqueue" | "/v1/queues/{name}/dequeue" | "/v1/topics/{name}/publish",
        ) => WORK,
        (
            "POST",
            "/v1/queues"
            | "/v1/queues/{name}/update"
            | "/v1/queues/{name}/purge"
            | "/v1/queues/{name}/redrive"
            | "/v1/queues/{name}/delete"
            | "/v1/topics"
            | "/v1/topics/{name}/delete",
        ) => OPERATE,
        _ => return None,
    })
}

pub(crate) fn for_rpc(path: &str) -> Option<Rule> {
    let (service, method) = path.strip_prefix('/')?.split_once('/')?;
    Some(match (service.strip_prefix("betroth.v1.").unwrap_or(service), method) {
        ("grpc.health.v1.Health", "Check" | "Watch") => Rule::Probe,
        (
            "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
            "ServerReflectionInfo",
        ) => READ,
        ("Peers", "Hello" | "Call" | "Show" | "CheckContext" | "Forward") => Rule::Cluster,
        ("Transactions" | "Locks", "Session") => WORK,
        ("Locks", "List") => READ,
        ("Doctor", "Examine") => OPERATE,
        // A joining node asks it where the members are.
        ("Admin", "Status") => JOIN,
        (
            "Admin",
            "ListResources" | "ListTransactions" | "ShowTransaction" | "ListPeers"
            | "ListQuarantine",
        ) => READ,
        (
            "Admin",
            "AddResource" | "UpdateResource" | "RemoveResource" | "ResolveTransaction"
            | "ForgetTransaction" | "AddPeer" | "RemovePeer" | "DrainNode" | "RemoveNode"
            | "ReleaseQuarantine" | "GrowVolume",
        )
        | ("Access", "CreateToken" | "ListTokens" | "RevokeToken" | "ListAudit") => OPERATE,
        _ => return None,
    })
}
