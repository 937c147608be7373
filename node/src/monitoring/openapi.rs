//! The OpenAPI document, merged from each HTTP module's part.

use axum::Json;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{self, Info};

use crate::access::{Caller, Need};
use crate::server::http::Failure;

pub(super) async fn serve(caller: Caller) -> Result<Json<openapi::OpenApi>, Failure> {
    caller.may(Need::Read)?;
    let mut document = crate::server::http::Api::openapi()
        .merge_from(crate::server::queues::Api::openapi())
        .merge_from(crate::services::Api::openapi())
        .merge_from(crate::locks::Api::openapi());
    document.info = Info::new("Betroth", env!("CARGO_PKG_VERSION"));
    document.info.description = Some("Transactions, queues, services and locks.".to_owned());
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", token);
    // The empty requirement is for a node that asks for no token.
    let token = SecurityRequirement::new("token", [""; 0]);
    document.security = Some(vec![token, SecurityRequirement::default()]);
    Ok(Json(document))
}
