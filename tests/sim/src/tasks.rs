//! Simulated time, and the tasks that run on it.
//!
//! A run has one thread. Tasks run in the order in which they were woken, and when none can, time
//! jumps to the next timer. All chance comes from the thread's `fastrand`, seeded once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

use futures::executor::{LocalPool, LocalSpawner};
use futures::task::LocalSpawnExt;

use crate::journal;

/// Times are in microseconds.
pub const MS: u64 = 1000;

thread_local! {
    static NOW_US: Cell<u64> = const { Cell::new(0) };
    static SERIAL: Cell<u64> = const { Cell::new(0) };
    static TIMERS: RefCell<BTreeMap<(u64, u64), Waker>> = const { RefCell::new(BTreeMap::new()) };
    static SPAWNER: RefCell<Option<LocalSpawner>> = const { RefCell::new(None) };
}

pub struct Scheduler(LocalPool);

impl Scheduler {
    pub fn new() -> Scheduler {
        let pool = LocalPool::new();
        NOW_US.set(0);
        SERIAL.set(0);
        TIMERS.take();
        SPAWNER.set(Some(pool.spawner()));
        Scheduler(pool)
    }

    pub fn run_until(&mut self, done: impl Fn() -> bool) {
        self.0.run_until_stalled();
        while !done()
            && let Some(((at_us, serial), waker)) = TIMERS.with_borrow_mut(BTreeMap::pop_first)
        {
            NOW_US.set(at_us);
            journal::digest(at_us ^ serial << 32);
            waker.wake();
            self.0.run_until_stalled();
        }
    }
}

pub fn now_us() -> u64 {
    NOW_US.get()
}

/// A number that the run has not had before.
pub fn serial() -> u64 {
    SERIAL.set(SERIAL.get() + 1);
    SERIAL.get()
}

/// Starts a task that no fault stops.
pub fn spawn(task: impl Future<Output = ()> + 'static) {
    // It fails only while a finished run is being dropped.
    SPAWNER.with_borrow(|spawner| spawner.as_ref().map(|spawner| spawner.spawn_local(task)));
}

/// Wakes a task at a time, unless it is dropped first.
pub struct Timer((u64, u64));

impl Timer {
    pub fn new(at_us: u64, waker: &Waker) -> Timer {
        let key = (at_us, serial());
        TIMERS.with_borrow_mut(|timers| timers.insert(key, waker.clone()));
        Timer(key)
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if self.0.0 > now_us() {
            TIMERS.with_borrow_mut(|timers| timers.remove(&self.0));
        }
    }
}

pub fn sleep_until(at_us: u64) -> impl Future<Output = ()> + Unpin {
    let mut timer = None;
    poll_fn(move |context| {
        if now_us() >= at_us {
            return Poll::Ready(());
        }
        timer.get_or_insert_with(|| Timer::new(at_us, context.waker()));
        Poll::Pending
    })
}

pub fn sleep(us: u64) -> impl Future<Output = ()> + Unpin {
    sleep_until(now_us() + us)
}

/// `None` if the answer is late, or will never come.
pub async fn within<T>(us: u64, answer: futures::channel::oneshot::Receiver<T>) -> Option<T> {
    match futures::future::select(answer, sleep(us)).await {
        futures::future::Either::Left((answer, _)) => answer.ok(),
        futures::future::Either::Right(_) => None,
    }
}

/// The tasks of one process, which are paused and killed together.
#[derive(Default)]
pub struct Life {
    dead: Cell<bool>,
    pauses: Cell<u32>,
    tasks: RefCell<BTreeMap<u64, Waker>>,
    parked: RefCell<Vec<Waker>>,
}

impl Life {
    pub fn spawn(self: &Rc<Life>, task: impl Future<Output = ()> + 'static) {
        let (life, id, task) = (self.clone(), serial(), Box::pin(task));
        spawn(async move {
            let (mut task, mut known) = (pin!(task), false);
            poll_fn(|context| {
                if !std::mem::replace(&mut known, true) {
                    life.tasks.borrow_mut().insert(id, context.waker().clone());
                }
                if life.dead.get() {
                    Poll::Ready(())
                } else if life.pauses.get() > 0 {
                    life.parked.borrow_mut().push(context.waker().clone());
                    Poll::Pending
                } else {
                    task.as_mut().poll(context)
                }
            })
            .await;
            life.tasks.borrow_mut().remove(&id);
        });
    }

    pub fn is_running(&self) -> bool {
        !self.dead.get() && self.pauses.get() == 0
    }

    pub fn is_dead(&self) -> bool {
        self.dead.get()
    }

    pub fn kill(&self) {
        self.dead.set(true);
        self.tasks.take().into_values().for_each(Waker::wake);
    }

    pub fn pause_until(self: &Rc<Life>, at_us: u64) {
        self.pauses.update(|pauses| pauses + 1);
        let life = self.clone();
        spawn(async move {
            sleep_until(at_us).await;
            life.pauses.update(|pauses| pauses - 1);
            life.parked.take().into_iter().for_each(Waker::wake);
        });
    }
}
