//! Making, changing and deleting queues and topics.

use std::collections::BTreeSet;
use std::sync::Arc;

use betroth_cluster::catalog::{Catalog, Queue, QueueChange, QueueSettings};
use betroth_cluster::{Command, Unavailable};
use betroth_queue::{Refusal, Request};
use tokio::time::timeout;

use super::PATIENCE;
use crate::node::Node;

impl Node {
    /// The catalog as it is now, with its `queues` and `topics`.
    pub async fn fresh_catalog(&self) -> Result<Arc<Catalog>, Refusal> {
        self.cluster.catch_up().await.map_err(unavailable)?;
        Ok(self.cluster.state().catalog)
    }

    /// Succeeds also if the queue exists with these very settings.
    pub async fn create_queue(&self, name: &str, settings: QueueSettings) -> Result<(), Refusal> {
        self.change_queues(QueueChange::Create { name: name.to_owned(), settings }).await
    }

    pub async fn update_queue(
        &self,
        name: &str,
        change: impl FnOnce(&mut QueueSettings),
    ) -> Result<(), Refusal> {
        let Queue { mut settings, revision, .. } = known(&*self.fresh_catalog().await?, name)?;
        change(&mut settings);
        self.change_queues(QueueChange::Update { name: name.to_owned(), revision, settings }).await
    }

    /// Without `force`, only an empty queue is deleted. With it, a damaged one is too.
    pub async fn delete_queue(&self, name: &str, force: bool) -> Result<(), Refusal> {
        let catalog = self.fresh_catalog().await?;
        let Queue { log, .. } = known(&catalog, name)?;
        if let Some(source) = catalog.dead_letter_source(name) {
            return Err(Refusal::Refused(format!(
                "queue {name} takes the dead letters of queue {source}; change or delete that first"
            )));
        }
        let floor = |catalog: &Catalog| catalog.logs.get(&log)?.queue.as_ref()?.deleted_upto;
        match self.ask_queue(name, Request::Close { force }).await {
            Ok(_) | Err(Refusal::NoSuchQueue(_)) => {}
            Err(Refusal::Unavailable(why)) => {
                // No tenure will ever serve it, so none can close it.
                let is_damaged = self.engine.report().await.damaged_logs.contains(&log);
                let newest = catalog.logs.get(&log).and_then(|log| log.newest_tenure());
                let tenure = newest.filter(|_| force && is_damaged);
                let tenure = tenure.ok_or(Refusal::Unavailable(why))?;
                self.change_queues(QueueChange::Delete { log, tenure }).await?;
            }
            Err(refusal) => return Err(refusal),
        }
        // Whoever hosts a closed queue takes it out of the catalog.
        let mut states = self.cluster.watch();
        let gone = states.wait_for(|state| floor(&state.catalog) > floor(&catalog));
        let gone = timeout(PATIENCE, gone).await.is_ok_and(|gone| gone.is_ok());
        if gone { Ok(()) } else { Err(Refusal::Unknown) }
    }

    /// Makes a topic, or replaces its queues.
    pub async fn set_topic(&self, name: &str, queues: BTreeSet<String>) -> Result<(), Refusal> {
        self.change_queues(QueueChange::SetTopic { name: name.to_owned(), queues }).await
    }

    /// Succeeds also if there is no such topic.
    pub async fn delete_topic(&self, name: &str) -> Result<(), Refusal> {
        self.change_queues(QueueChange::DeleteTopic { name: name.to_owned() }).await
    }

    async fn change_queues(&self, change: QueueChange) -> Result<(), Refusal> {
        let answer = self.cluster.propose(Command::Queue(change)).await.map_err(unavailable)?;
        answer.map(drop).map_err(|refusal| Refusal::Refused(refusal.to_string()))
    }
}

fn known(catalog: &Catalog, name: &str) -> Result<Queue, Refusal> {
    let missing = || Refusal::NoSuchQueue(name.chars().take(160).collect());
    catalog.queues.get(name).cloned().ok_or_else(missing)
}

fn unavailable(error: Unavailable) -> Refusal {
    Refusal::Unavailable(error.to_string())
}
