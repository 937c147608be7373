//! Tells systemd and gRPC's health service whether this node takes work.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::sleep;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tracing::warn;

use crate::node::Node;

const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readiness {
    NoQuorum,
    NoLog,
    Ready,
    Draining,
}

impl Readiness {
    pub fn of(node: &Node) -> Readiness {
        if node.engine.is_draining() {
            Readiness::Draining
        } else if node.engine.ready().borrow().is_some() && node.access.is_ready() {
            Readiness::Ready
        } else if node.cluster.state().quorate {
            Readiness::NoLog
        } else {
            Readiness::NoQuorum
        }
    }
}

/// Returns at once if systemd did not start this process.
pub(crate) async fn tell_systemd(look: impl Fn() -> Readiness) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    loop {
        let readiness = look();
        let news: &[NotifyState] = match readiness {
            Readiness::NoQuorum => &[NotifyState::Status("Waiting for a majority of the voters")],
            Readiness::NoLog => &[NotifyState::Status("Waiting for its log")],
            Readiness::Ready => &[NotifyState::Ready, NotifyState::Status("Ready")],
            Readiness::Draining => &[NotifyState::Stopping, NotifyState::Status("Draining")],
        };
        if let Err(error) = sd_notify::notify(false, news) {
            warn!("cannot tell systemd how this node stands: {error}");
        }
        while look() == readiness {
            sleep(LOOK_EVERY).await;
        }
    }
}

pub(super) async fn tell_grpc(node: Arc<Node>, reporter: HealthReporter) {
    let mut tenures = node.engine.ready();
    loop {
        let ready = Readiness::of(&node) == Readiness::Ready;
        let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        reporter.set_service_status("", status).await;
        while (Readiness::of(&node) == Readiness::Ready) == ready {
            // A drain begins with no change of tenure.
            tokio::select! {
                Ok(()) = tenures.changed() => {}
                () = sleep(LOOK_EVERY) => {}
            }
        }
    }
}
