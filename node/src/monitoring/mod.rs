//! What other tools read: health, reflection, timings, readiness and the OpenAPI document.

pub mod doctor;
mod openapi;
mod readiness;
pub(crate) mod timing;

use std::sync::Arc;

use axum::routing::get;
use betroth_api::v1::doctor_server::DoctorServer;
use tonic::service::Routes;
use tonic_reflection::server::Builder;

pub(crate) use self::readiness::{Readiness, tell_systemd};
use crate::node::Node;

pub(crate) fn routes() -> axum::Router<Arc<Node>> {
    axum::Router::new().route("/openapi.json", get(openapi::serve))
}

pub(crate) fn add_rpcs(routes: Routes, node: &Arc<Node>) -> Routes {
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(readiness::tell_grpc(node.clone(), reporter));
    let reflection = || {
        Builder::configure()
            .register_encoded_file_descriptor_set(betroth_api::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let built = "the descriptors were made by the build";
    routes
        .add_service(health)
        .add_service(reflection().build_v1().expect(built))
        // Most tools still ask for this one.
        .add_service(reflection().build_v1alpha().expect(built))
        .add_service(DoctorServer::new(doctor::Examiner(node.clone())))
}

pub(crate) async fn run(node: Arc<Node>) {
    tell_systemd(|| Readiness::of(&node)).await;
}
