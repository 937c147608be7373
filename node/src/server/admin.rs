//! Serves the operator's calls.

use std::sync::Arc;

use betroth_api::v1;
use betroth_api::v1::admin_server::Admin;
use betroth_commit::Refusal;
use tonic::{Response, Status};

use super::proto::{self, parse_tid};
use super::{clusters, resources, status, transactions};
use crate::node::Node;
use crate::upkeep;

type Call<T> = tonic::Request<T>;
type Answer<T> = Result<Response<T>, Status>;

pub(super) struct Operator(pub Arc<Node>);

fn answer<T>(result: Result<T, Refusal>) -> Answer<T> {
    result.map(Response::new).map_err(proto::status)
}

#[tonic::async_trait]
impl Admin for Operator {
    async fn status(&self, _: Call<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        answer(Ok(status::gather(&self.0).await))
    }

    async fn add_resource(&self, call: Call<v1::AddResourceRequest>) -> Answer<v1::Resource> {
        answer(resources::add(&self.0, call.into_inner()).await)
    }

    async fn list_resources(
        &self,
        _: Call<v1::ListResourcesRequest>,
    ) -> Answer<v1::ListResourcesResponse> {
        answer(Ok(v1::ListResourcesResponse { resources: status::gather(&self.0).await.resources }))
    }

    async fn update_resource(&self, call: Call<v1::UpdateResourceRequest>) -> Answer<v1::Resource> {
        answer(resources::update(&self.0, call.into_inner()).await)
    }

    async fn remove_resource(
        &self,
        call: Call<v1::RemoveResourceRequest>,
    ) -> Answer<v1::RemoveResourceResponse> {
        answer(resources::remove(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }

    async fn list_transactions(
        &self,
        call: Call<v1::ListTransactionsRequest>,
    ) -> Answer<v1::ListTransactionsResponse> {
        answer(transactions::list(&self.0, call.into_inner()).await)
    }

    async fn show_transaction(
        &self,
        call: Call<v1::ShowTransactionRequest>,
    ) -> Answer<v1::Transaction> {
        let tid = parse_tid(&call.into_inner().tid).map_err(proto::status)?;
        answer(transactions::show(&self.0, tid, transactions::ALL_LEVELS).await)
    }

    async fn resolve_transaction(
        &self,
        call: Call<v1::ResolveTransactionRequest>,
    ) -> Answer<v1::Transaction> {
        answer(transactions::resolve(&self.0, call.into_inner()).await)
    }

    async fn forget_transaction(
        &self,
        call: Call<v1::ForgetTransactionRequest>,
    ) -> Answer<v1::ForgetTransactionResponse> {
        answer(
            transactions::forget(&self.0, &call.get_ref().tid).await.map(|()| Default::default()),
        )
    }

    async fn add_peer(&self, call: Call<v1::AddPeerRequest>) -> Answer<v1::Peer> {
        answer(clusters::add(&self.0, call.into_inner()).await)
    }

    async fn list_peers(&self, _: Call<v1::ListPeersRequest>) -> Answer<v1::ListPeersResponse> {
        answer(clusters::list(&self.0).await.map(|peers| v1::ListPeersResponse { peers }))
    }

    async fn remove_peer(
        &self,
        call: Call<v1::RemovePeerRequest>,
    ) -> Answer<v1::RemovePeerResponse> {
        answer(clusters::remove(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }

    async fn drain_node(&self, call: Call<v1::DrainNodeRequest>) -> Answer<v1::DrainNodeResponse> {
        answer(upkeep::drain(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }

    async fn remove_node(
        &self,
        call: Call<v1::RemoveNodeRequest>,
    ) -> Answer<v1::RemoveNodeResponse> {
        answer(upkeep::remove(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }

    async fn list_quarantine(
        &self,
        _: Call<v1::ListQuarantineRequest>,
    ) -> Answer<v1::ListQuarantineResponse> {
        answer(upkeep::quarantine(&self.0).await)
    }

    async fn release_quarantine(
        &self,
        call: Call<v1::ReleaseQuarantineRequest>,
    ) -> Answer<v1::ReleaseQuarantineResponse> {
        answer(upkeep::release(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }

    async fn grow_volume(
        &self,
        call: Call<v1::GrowVolumeRequest>,
    ) -> Answer<v1::GrowVolumeResponse> {
        answer(upkeep::grow(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }
}
