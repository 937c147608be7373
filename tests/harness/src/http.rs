//! A node's HTTP interface.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, http};

use crate::PATIENCE;

#[derive(Clone)]
pub struct Http {
    origin: String,
    agent: Agent,
    headers: Vec<(&'static str, String)>,
}

/// Status 0 means that no answer came.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub text: String,
    pub body: Value,
}

impl Http {
    pub fn at(address: SocketAddr) -> Http {
        Http::with_timeout(address, PATIENCE)
    }

    pub fn with_timeout(address: SocketAddr, timeout: Duration) -> Http {
        let config = Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config.timeout_global(Some(timeout)).build().into();
        Http { origin: format!("http://{address}"), agent, headers: Vec::new() }
    }

    /// Over TLS, trusting the CA in that file.
    pub fn secure(address: SocketAddr, ca: &Path) -> Http {
        let ca = Certificate::from_pem(&std::fs::read(ca).expect("read the CA")).expect("a CA");
        let tls = TlsConfig::builder().root_certs(RootCerts::new_with_certs(&[ca])).build();
        let config = Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config.tls_config(tls).timeout_global(Some(PATIENCE)).build().into();
        Http { origin: format!("https://{address}"), agent, headers: Vec::new() }
    }

    pub fn with_header(&self, name: &'static str, value: &str) -> Http {
        let mut http = self.clone();
        http.headers.retain(|(known, _)| *known != name);
        http.headers.push((name, value.to_owned()));
        http
    }

    pub fn with_token(&self, token: &str) -> Http {
        self.with_header("authorization", &format!("Bearer {token}"))
    }

    fn start(&self, method: &str, path: &str) -> http::request::Builder {
        let request = http::Request::builder().method(method).uri(format!("{}{path}", self.origin));
        self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value))
    }

    /// A call with no body.
    pub fn send(&self, method: &str, path: &str) -> Answer {
        read(self.agent.run(self.start(method, path).body(()).expect("a request")))
    }

    pub fn get(&self, path: &str) -> Answer {
        self.send("GET", path)
    }

    pub fn post(&self, path: &str, body: Value) -> Answer {
        self.post_bytes(path, body.to_string().as_bytes())
    }

    pub fn post_bytes(&self, path: &str, body: &[u8]) -> Answer {
        let mut request = self.start("POST", path);
        if self.headers.iter().all(|(name, _)| *name != "content-type") {
            request = request.header("content-type", "application/json");
        }
        read(self.agent.run(request.body(body).expect("a request")))
    }

    /// Posts to one of a transaction's routes.
    pub fn call(&self, tid: &str, verb: &str, body: Value) -> Answer {
        self.post(&format!("/v1/transactions/{tid}/{verb}"), body)
    }

    #[track_caller]
    pub fn begin(&self) -> String {
        self.post("/v1/transactions", json!({})).field("tid")
    }

    /// Begins a subordinate, and gives its TID, which on an open node is its context too.
    #[track_caller]
    pub fn attach(&self, context: &str) -> String {
        self.post("/v1/transactions", json!({ "superior": context })).field("tid")
    }

    #[track_caller]
    pub fn state(&self, tid: &str) -> String {
        self.get(&format!("/v1/transactions/{tid}")).field("state")
    }

    pub fn is_ready(&self) -> bool {
        self.get("/readyz").status == 200
    }

    /// One series, named with its labels.
    #[track_caller]
    pub fn metric(&self, series: &str) -> u64 {
        let text = self.get("/metrics").text;
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in\n{text}"))
    }

    /// How many `prepare`, `commit` or `end` records the node has written.
    #[track_caller]
    pub fn records(&self, kind: &str) -> u64 {
        self.metric(&format!("betroth_log_records_total{{kind=\"{kind}\"}}"))
    }
}

impl Answer {
    /// A string in the body of a success.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        let field = self.body[name].as_str().filter(|_| self.status == 200);
        field.unwrap_or_else(|| panic!("no {name} in {} {}", self.status, self.text)).to_owned()
    }
}

fn read(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Answer {
    let read = |mut response: ureq::http::Response<ureq::Body>| {
        Ok((response.status().as_u16(), response.body_mut().read_to_string()?))
    };
    let (status, text) = response.and_then(read).unwrap_or_else(|error| (0, error.to_string()));
    Answer { status, body: serde_json::from_str(&text).unwrap_or_default(), text }
}
