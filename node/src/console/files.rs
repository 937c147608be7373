//! The console's files, which are built into the binary.

use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};

use crate::server::http::Failure;

/// Nothing inline, nothing from another host, and no way for a script to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

macro_rules! files {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../console/", $name))),)*]
    };
}

const FILES: &[(&str, &str)] = files![
    "api.js",
    "dialog.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "locks.js",
    "main.js",
    "overview.js",
    "plot.js",
    "queues.js",
    "schema.js",
    "services.js",
    "style.css",
    "transactions.js",
];

pub(super) async fn index() -> Response {
    serve("text/html; charset=utf-8", include_str!("../../console/index.html"))
}

pub(super) async fn named(uri: Uri) -> Result<Response, Failure> {
    let asked = uri.path().strip_prefix("/console/");
    let missing = || Failure::new(StatusCode::NOT_FOUND, "not_found", "no such file");
    let (name, text) = FILES.iter().find(|(name, _)| Some(*name) == asked).ok_or_else(missing)?;
    let kind = match name.rsplit_once('.') {
        Some((_, "css")) => "text/css; charset=utf-8",
        Some((_, "svg")) => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(serve(kind, text))
}

fn serve(kind: &'static str, text: &'static str) -> Response {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        // After an upgrade, old scripts must not meet new routes.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, text).into_response()
}
