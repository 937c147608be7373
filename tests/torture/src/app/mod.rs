//! An application: a process whose workers run transactions until it is killed.

mod connection;
mod http;
mod sdk;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};

use self::connection::Connection;
use crate::journal::{Event, Journal, Style, Word};
use crate::ledger::{self, PARTS, RESOURCES, Vote};
use crate::mail;
use crate::network::NODES;

pub const APPS: usize = 3;
pub const WORKERS: usize = 4;
/// Of a transaction, and of a call.
const TIMEOUT: Duration = Duration::from_secs(3);
const TIDS_KEPT: usize = 500;

#[derive(clap::Args)]
pub struct Options {
    index: usize,
    /// Unique among all the starts of all applications.
    life: u32,
    seed: u64,
    rate: u32,
    journal: PathBuf,
}

pub fn worker_name(app: usize, worker: usize) -> String {
    format!("a{}w{}", app + 1, worker + 1)
}

struct App {
    journal: Journal,
    runtime: Runtime,
    /// The latest attempts and their TIDs, newest first, for any worker to ask about.
    named: Mutex<VecDeque<(String, String)>>,
}

pub fn run(options: Options) -> anyhow::Result<ExitCode> {
    let app = App {
        journal: Journal::create(&options.journal)?,
        runtime: Builder::new_multi_thread().worker_threads(1).enable_all().build()?,
        named: Mutex::default(),
    };
    let mut rng = Rng::with_seed(options.seed);
    thread::scope(|scope| {
        for index in 0..WORKERS {
            let worker = Worker {
                app: &app,
                name: worker_name(options.index, index),
                home: (options.index + index / 2) % NODES,
                rng: rng.fork(),
                connections: Default::default(),
            };
            let options = &options;
            scope.spawn(move || match index % 2 {
                0 => worker.work(options, sdk::Door::default()),
                _ => worker.work(options, http::Door::new()),
            });
        }
    });
    Ok(ExitCode::SUCCESS)
}

/// A way in to the cluster.
trait Door {
    const STYLES: &[Style];

    fn transact(&mut self, worker: &mut Worker, attempt: &Attempt);

    /// Enqueues a message by itself.
    fn post(&mut self, worker: &mut Worker, name: &str) -> Word;

    /// The state of a transaction, or why it was not told.
    fn inquire(&mut self, worker: &mut Worker, attempt: &str, tid: &str) -> String;
}

struct Worker<'a> {
    app: &'a App,
    name: String,
    /// The node that it prefers.
    home: usize,
    rng: Rng,
    connections: [Option<Arc<Connection>>; RESOURCES.len()],
}

struct Attempt {
    id: String,
    style: Style,
    branches: Vec<Branch>,
    intent: Intent,
}

struct Branch {
    /// An index into [`RESOURCES`].
    resource: usize,
    statements: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Intent {
    Commit,
    Abort,
    WalkAway,
}

impl Worker<'_> {
    fn work<D: Door>(mut self, options: &Options, mut door: D) {
        let interval = Duration::from_secs((APPS * WORKERS) as u64) / options.rate;
        for number in 1_u64.. {
            let next = Instant::now() + interval.mul_f64(2.0 * self.rng.f64());
            let style = D::STYLES[self.rng.usize(..D::STYLES.len())];
            let attempt = self.begin(format!("{}-{}-{number}", self.name, options.life), style);
            door.transact(&mut self, &attempt);
            if self.rng.u32(..10) == 0 {
                self.note(&attempt, Event::Posted(Word::Unsure));
                let word = door.post(&mut self, &mail::lone_name(&attempt.id));
                self.note(&attempt, Event::Posted(word));
            }
            if self.rng.bool()
                && let Some((attempt, tid)) = self.pick_named()
            {
                let state = door.inquire(&mut self, &attempt, &tid);
                self.app.journal.note(&attempt, Event::Status(Word::of(&state), state));
            }
            thread::sleep(next.saturating_duration_since(Instant::now()));
        }
    }

    fn begin(&mut self, id: String, style: Style) -> Attempt {
        let mut resources: Vec<_> = (0..RESOURCES.len()).collect();
        self.rng.shuffle(&mut resources);
        if matches!(style, Style::SdkOnePhase | Style::HttpOnePhase) {
            resources.truncate(1);
        } else {
            resources.truncate(self.rng.usize(2..=RESOURCES.len()));
        }
        let writes = resources.iter().map(|&resource| RESOURCES[resource].to_owned()).collect();
        self.app.journal.note(&id, Event::Began { worker: self.name.clone(), style, writes });
        let branch = |resource| {
            let delay_ms = if self.rng.bool() { self.rng.u32(..120) } else { 0 };
            let vote = Vote { delay_ms, veto: self.rng.u32(..40) == 0 };
            let statements = (0..PARTS).map(|part| ledger::insert(&id, part, vote)).collect();
            Branch { resource, statements }
        };
        let branches = resources.into_iter().map(branch).collect();
        let intent = match self.rng.u32(..30) {
            0 => Intent::WalkAway,
            1 | 2 => Intent::Abort,
            _ => Intent::Commit,
        };
        Attempt { id, style, branches, intent }
    }

    fn note(&self, attempt: &Attempt, event: Event) {
        self.app.journal.note(&attempt.id, event);
    }

    fn name(&self, attempt: &Attempt, tid: &str) {
        self.note(attempt, Event::Named(tid.to_owned()));
        let mut named = self.app.named.lock().expect("a panic ends the process");
        named.push_front((attempt.id.clone(), tid.to_owned()));
        named.truncate(TIDS_KEPT);
    }

    /// Half the time, one that may still be running.
    fn pick_named(&mut self) -> Option<(String, String)> {
        let named = self.app.named.lock().expect("a panic ends the process");
        let among = if self.rng.bool() { WORKERS } else { named.len().max(1) };
        named.get(self.rng.usize(..among)).cloned()
    }

    async fn connection(
        &mut self,
        resource: usize,
    ) -> Result<Arc<Connection>, betroth_client::Error> {
        let slot = &mut self.connections[resource];
        if let Some(connection) = slot.as_ref()
            && connection.is_open().await
        {
            return Ok(connection.clone());
        }
        let connection = Connection::open(resource).await?;
        Ok(slot.insert(Arc::new(connection)).clone())
    }

    /// For a commit with no branch pending, whose rows must show at once.
    async fn read_back(&mut self, attempt: &Attempt) {
        let resource = attempt.branches[self.rng.usize(..attempt.branches.len())].resource;
        if let Ok(connection) = self.connection(resource).await
            && let Ok(rows) = connection.count_rows(&ledger::select(&attempt.id)).await
        {
            self.note(attempt, Event::Saw { resource: RESOURCES[resource].into(), rows });
        }
    }
}
