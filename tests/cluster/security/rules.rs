//! Every route and RPC, against every kind of caller.
//!
//! The calls are found in the node's OpenAPI document and in the `.proto` files, so a new one is
//! tried too. It must be the operator's alone, unless it is listed here, and must have a rule.

use axum::http::uri::PathAndQuery;
use betroth_client::Credentials;
use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use prost::Message;
use tonic::Code;
use tonic::client::Grpc;
use tonic_prost::ProstCodec;

use super::trusting;

const ROLES: [&str; 4] = ["join", "read-only", "application", "operator"];

/// What the OpenAPI document leaves out.
const UNDOCUMENTED: [&str; 9] = [
    "GET /openapi.json",
    "GET /console/api/status",
    "GET /console/api/peers",
    "GET /console/api/past",
    "GET /console/api/locks",
    "GET /console/api/transactions",
    "GET /console/api/transactions/{tid}",
    "POST /console/api/transactions/{tid}/resolve",
    "POST /console/api/transactions/{tid}/forget",
];

/// The index in [`ROLES`] of the weakest that may make the call.
fn weakest(call: &str) -> usize {
    let starts = |starts: &[&str]| starts.iter().any(|start| call.starts_with(start));
    let ends = |ends: &[&str]| ends.iter().any(|end| call.ends_with(end));
    if call == "/betroth.v1.Admin/Status" {
        0
    } else if starts(&["POST /v1/transactions", "POST /v1/execute", "POST /v1/lock-sessions"])
        || ends(&["/enqueue", "/dequeue", "/publish", "/call", "/submit", "/replies/{id}"])
        || ends(&["/Session"])
    {
        2
    } else if starts(&["GET ", "/betroth.v1.Admin/List", "/betroth.v1.Admin/Show"])
        || ends(&["/peek", "Locks/List", "/ServerReflectionInfo"])
    {
        1
    } else {
        3
    }
}

struct Callers {
    /// In the order of [`ROLES`].
    valid: [String; 4],
    /// One that was revoked, and one that never was.
    invalid: [String; 2],
}

fn callers(cluster: &Cluster) -> Callers {
    let revoked = cluster.token("revoked", "operator", &[]);
    cluster.json(&["token", "revoke", "revoked"]);
    let valid = ROLES.map(|role| cluster.token(role, role, &[]));
    Callers { valid, invalid: [revoked, format!("btk_{}", "0".repeat(64))] }
}

#[test]
fn each_route_refuses_a_missing_revoked_or_too_weak_token() {
    let cluster = Cluster::start_secure(crate::BETROTH, 1);
    let (node, callers) = (&cluster.nodes[0], callers(&cluster));
    let mut calls = Vec::from(UNDOCUMENTED.map(String::from));
    for (path, item) in node.http().get("/openapi.json").body["paths"].as_object().unwrap() {
        let methods = item.as_object().unwrap().keys();
        calls.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    calls.retain(|call| call != "GET /healthz" && call != "GET /readyz");
    assert!(calls.iter().any(|call| call == "POST /v1/transactions/{tid}/commit"), "{calls:?}");

    let (stranger, plain) =
        (Http::secure(node.address, &cluster.certs().join("ca.crt")), Http::at(node.address));
    for call in &calls {
        let (method, route) = call.split_once(' ').unwrap();
        let path = route.replace(['{', '}'], "");
        // A body that no call takes, so that one which is let in does nothing.
        let status = |http: &Http| match method {
            "POST" => http.post_bytes(&path, b"?").status,
            _ => http.send(method, &path).status,
        };
        assert_eq!(status(&stranger), 401, "{call}");
        assert_eq!(status(&plain.with_token(&callers.valid[3])), 401, "{call} without TLS");
        for token in &callers.invalid {
            assert_eq!(status(&stranger.with_token(token)), 401, "{call}");
        }
        for (role, token) in callers.valid.iter().enumerate() {
            let status = status(&stranger.with_token(token));
            assert!(![0, 401].contains(&status), "{call} as {}: {status}", ROLES[role]);
            assert_eq!(status == 403, role < weakest(call), "{call} as {}: {status}", ROLES[role]);
        }
    }

    for path in ["/", "/healthz", "/readyz"] {
        assert_eq!(stranger.get(path).status, 200, "{path}");
    }
    assert_eq!([plain.get("/readyz").status, plain.get("/").status], [200, 401]);
    assert_eq!([stranger.get("/v1/new").status, node.http().get("/v1/new").status], [401, 404]);
    // The router knows this path, and the rules do not have it with this method.
    super::denied(node.http().send("DELETE", "/v1/execute"));
}

/// As much of a `FileDescriptorSet` as names the RPCs.
#[derive(Message)]
struct Files {
    #[prost(message, repeated, tag = 1)]
    files: Vec<File>,
}

#[derive(Message)]
struct File {
    #[prost(message, repeated, tag = 6)]
    services: Vec<Service>,
}

#[derive(Message)]
struct Service {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(message, repeated, tag = 2)]
    methods: Vec<Method>,
}

#[derive(Message)]
struct Method {
    #[prost(string, tag = 1)]
    name: String,
}

/// Sends one empty message, which suits a stream too.
async fn call(credentials: &Credentials, endpoint: &str, path: &str) -> Code {
    let channel = credentials.endpoint(endpoint).unwrap().connect().await.unwrap();
    let mut grpc = Grpc::new(credentials.sign(channel));
    grpc.ready().await.unwrap();
    let (path, codec) = (PathAndQuery::try_from(path).unwrap(), ProstCodec::<(), ()>::default());
    let answer = grpc.server_streaming(tonic::Request::new(()), path, codec).await;
    answer.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_rpc_refuses_a_missing_revoked_or_too_weak_token() {
    let cluster = Cluster::start_secure(crate::BETROTH, 1);
    let (at, callers) = (&cluster.endpoints()[0], callers(&cluster));
    let files = Files::decode(betroth_api::DESCRIPTORS).unwrap().files;
    let mut paths = Vec::from(["v1", "v1alpha"].map(|version| {
        format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo")
    }));
    for Service { name, methods } in files.into_iter().flat_map(|file| file.services) {
        paths.extend(methods.iter().map(|method| format!("/betroth.v1.{name}/{}", method.name)));
    }
    assert!(paths.iter().any(|path| path == "/betroth.v1.Admin/ForgetTransaction"), "{paths:?}");

    let with = |token: &str| trusting(&cluster).token(token).unwrap();
    let [revoked, unknown] = callers.invalid.each_ref().map(|token| with(token));
    let read = |name| std::fs::read(cluster.certs().join(name)).unwrap();
    let certified = Credentials::from_tls(
        tonic::transport::ClientTlsConfig::new()
            .ca_certificate(tonic::transport::Certificate::from_pem(read("ca.crt")))
            .identity(tonic::transport::Identity::from_pem(read("n1.crt"), read("n1.key"))),
    );
    for path in &paths {
        for stranger in [&Credentials::default(), &trusting(&cluster), &revoked, &unknown] {
            assert_eq!(call(stranger, at, path).await, Code::Unauthenticated, "{path}");
        }
        // Clusters are known by their certificates, which are good for nothing else.
        let is_for_clusters = path.starts_with("/betroth.v1.Peers/");
        let code = call(&certified, at, path).await;
        assert_eq!(code != Code::Unauthenticated, is_for_clusters, "{path}: {code}");
        for (role, token) in callers.valid.iter().enumerate() {
            let code = call(&with(token), at, path).await;
            let denied = !is_for_clusters && role < weakest(path);
            assert_eq!(code == Code::Unauthenticated, is_for_clusters, "{path}: {code}");
            assert_eq!(code == Code::PermissionDenied, denied, "{path} as {}", ROLES[role]);
        }
    }
    assert_eq!(call(&Credentials::default(), at, "/grpc.health.v1.Health/Check").await, Code::Ok);
    let operator = with(&callers.valid[3]);
    assert_eq!(call(&operator, at, "/betroth.v1.Admin/New").await, Code::PermissionDenied);
}
