//! A session's stock of TIDs, which lets a transaction begin with no round trip.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_api::v1::{self, reply, request};
use futures::FutureExt;
use futures::future::Shared;
use tokio::time::Instant;

use crate::session::{self, Awaited, Session};
use crate::{Error, Tid, lock};

const LEASE_COUNT: u32 = 1024;
/// An open lease holds back its log's history.
const RETIRE_AFTER: Duration = Duration::from_secs(600);

/// Held by the stock and by each transaction with one of its TIDs. The last to let go releases it.
pub(crate) struct Lease {
    pub session: Arc<Session>,
    first: Tid,
    _counted: Arc<()>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let release = v1::Release { first_tid: self.first.to_string() };
        self.session.tell_lazily(request::Kind::Release(release));
    }
}

struct Block {
    lease: Arc<Lease>,
    unused: Range<u64>,
    asked_at: Instant,
}

pub(crate) struct Leases {
    pub session: Arc<Session>,
    stock: Mutex<Stock>,
    /// Each lease holds a clone.
    count: Arc<()>,
}

#[derive(Default)]
struct Stock {
    /// None is empty.
    blocks: VecDeque<Block>,
    order: Option<(Shared<Awaited>, Instant)>,
}

impl Leases {
    pub fn new(session: Arc<Session>) -> Leases {
        Leases { session, stock: Mutex::default(), count: Arc::default() }
    }

    /// A TID, unless that would take a round trip.
    pub fn try_take(&self) -> Option<(Tid, Arc<Lease>)> {
        if self.session.is_closed() {
            return None;
        }
        let mut stock = lock(&self.stock);
        if stock.blocks.is_empty() {
            self.collect(&mut stock).ok()?;
        }
        let block = stock.blocks.front_mut()?;
        let taken =
            (Tid { sequence: block.unused.next()?, ..block.lease.first }, block.lease.clone());
        let left = block.unused.end - block.unused.start;
        if left == 0 {
            stock.blocks.pop_front();
        }
        if left == u64::from(LEASE_COUNT / 2) && stock.blocks.len() == 1 {
            _ = self.order(&mut stock);
        }
        Some(taken)
    }

    pub async fn take(&self) -> Result<(Tid, Arc<Lease>), Error> {
        loop {
            if let Some(taken) = self.try_take() {
                return Ok(taken);
            }
            let order = self.order(&mut lock(&self.stock))?;
            self.read(order.await.map_err(|_| self.session.lost())?)?;
            if self.session.is_closed() {
                return Err(self.session.lost());
            }
        }
    }

    /// Retires old leases, and keeps one in stock.
    pub fn tend(&self, now: Instant) {
        let mut stock = lock(&self.stock);
        let refused = self.collect(&mut stock).is_err();
        stock.blocks.retain(|block| now < block.asked_at + RETIRE_AFTER);
        if stock.blocks.is_empty() && !refused {
            _ = self.order(&mut stock);
        }
    }

    /// Gives up the stock, and tells whether every transaction is over.
    pub fn wind_down(&self) -> bool {
        let mut stock = lock(&self.stock);
        *stock = Stock::default();
        Arc::strong_count(&self.count) == 1
    }

    fn order(&self, stock: &mut Stock) -> Result<Shared<Awaited>, Error> {
        if let Some((order, _)) = &stock.order {
            return Ok(order.clone());
        }
        let lease = request::Kind::Lease(v1::Lease { count: LEASE_COUNT });
        let order = self.session.send(lease)?.shared();
        stock.order = Some((order.clone(), Instant::now()));
        Ok(order)
    }

    /// Moves an order that has arrived into the stock.
    fn collect(&self, stock: &mut Stock) -> Result<(), Error> {
        let Some((order, asked_at)) = stock.order.clone() else { return Ok(()) };
        let Some(reply) = order.now_or_never() else { return Ok(()) };
        stock.order = None;
        let (first, unused) = self.read(reply.map_err(|_| self.session.lost())?)?;
        let lease =
            Arc::new(Lease { session: self.session.clone(), first, _counted: self.count.clone() });
        stock.blocks.push_back(Block { lease, unused, asked_at });
        Ok(())
    }

    fn read(&self, reply: v1::Reply) -> Result<(Tid, Range<u64>), Error> {
        match session::open(reply, None)? {
            Some(reply::Kind::Leased(leased)) if leased.count > 0 => {
                let first: Tid = leased.first_tid.parse().map_err(|_| Error::bad_reply())?;
                Ok((first, first.sequence..first.sequence + u64::from(leased.count)))
            }
            _ => Err(Error::bad_reply()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use super::*;

    /// Grants the leases asked for, and returns the first sequence numbers of those released.
    fn serve(session: &Session) -> Vec<u64> {
        session.flush();
        let Poll::Ready(Some(frame)) = session.poll_frame(&Context::from_waker(Waker::noop()))
        else {
            return Vec::new();
        };
        let mut released = Vec::new();
        for v1::Request { id, kind } in frame.requests {
            match kind.unwrap() {
                request::Kind::Lease(v1::Lease { count }) => {
                    let first = (id - 1) * u64::from(count);
                    let first_tid = format!("bt1-0000000000000001-0001-000100000001-{first:012x}o");
                    let kind = Some(reply::Kind::Leased(v1::Leased { first_tid, count }));
                    session.deliver(vec![v1::Reply { id, kind }]);
                }
                request::Kind::Release(release) => {
                    released.push(release.first_tid.parse::<Tid>().unwrap().sequence);
                }
                other => panic!("{other:?}"),
            }
        }
        released
    }

    fn stocked() -> Leases {
        let leases = Leases::new(Arc::new(Session::new("node".into())));
        leases.tend(Instant::now());
        serve(&leases.session);
        leases
    }

    #[test]
    fn tids_never_run_out_and_a_lease_outlasts_its_transactions() {
        let leases = stocked();
        let slow = leases.try_take().unwrap();
        let mut released = Vec::new();
        for sequence in 1..3000 {
            assert_eq!(leases.try_take().unwrap().0.sequence, sequence);
            released.extend(serve(&leases.session));
        }
        assert_eq!(released, [1024]);
        drop(slow);
        assert_eq!(serve(&leases.session), [0]);
    }

    #[test]
    fn an_idle_lease_is_retired_and_replaced() {
        let leases = stocked();
        leases.tend(Instant::now());
        assert!(serve(&leases.session).is_empty());
        leases.tend(Instant::now() + RETIRE_AFTER);
        assert_eq!(serve(&leases.session), [0]);
        assert_eq!(leases.try_take().unwrap().0.sequence, 1024);
    }
}
