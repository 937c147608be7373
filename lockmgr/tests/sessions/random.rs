//! Seeded runs with loss, reordering, lagging catalogs, deaths of nodes and reclaims.

use betroth_lockmgr::sessions::{Call, Refusal, Reply};
use betroth_lockmgr::{Mode, Value};
use fastrand::Rng;

use crate::rig::{Client, Rig, Ticket, acquire, held, value};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone)]
struct Lock {
    number: u64,
    mode: Mode,
    value: Value,
}

enum Doing {
    Nothing,
    Asking(Ticket, usize, Mode),
    Reclaiming(Ticket),
}

/// It makes one call at a time, as the search for deadlocks assumes.
struct App {
    client: Client,
    attempt: u32,
    last_lock: u64,
    locks: [Option<Lock>; NAMES.len()],
    doing: Doing,
}

impl App {
    /// Between CW and PR, the home lets the old mode go before the client hears of the new.
    fn sure_of(&self, name: usize) -> Option<Lock> {
        let mut lock = self.locks[name].clone()?;
        if let Doing::Asking(_, asked, wanted) = self.doing
            && asked == name
            && !(lock.mode.covers(wanted) || wanted.covers(lock.mode))
        {
            lock.mode = Mode::CR;
        }
        Some(lock)
    }
}

struct Run {
    rig: Rig,
    rng: Rng,
    apps: Vec<App>,
    /// Names are taken in one order and never converted up, so no deadlock is possible.
    orderly: bool,
    /// By name: the greatest token of a writer, and the last value written.
    tokens: [u64; NAMES.len()],
    written: [Value; NAMES.len()],
    grants: u64,
    deadlocks: u64,
}

impl Run {
    fn step(&mut self) {
        let nodes = self.rig.running();
        let (node, app) = (nodes[self.rng.usize(..nodes.len())], self.rng.usize(..self.apps.len()));
        match self.rng.u32(..1000) {
            0..2 if nodes.len() > 1 => {
                self.rig.kill(node);
                let stranded = (0..self.apps.len()).filter(|&n| self.apps[n].client.node == node);
                Vec::from_iter(stranded).into_iter().for_each(|app| self.reclaim(app));
            }
            2..6 => {
                (1..=4).find(|node| !nodes.contains(node)).inspect(|&node| self.rig.start(node));
            }
            6..9 => self.reclaim(app),
            9..50 => self.rig.tick(),
            50..130 => self.rig.follow(node),
            130..160 if !self.rig.proposals.is_empty() => {
                let change = self.rig.proposals.remove(self.rng.usize(..self.rig.proposals.len()));
                self.rig.apply(change);
            }
            160..300 => self.act(app),
            dice if !self.rig.wire.is_empty() => {
                let message = self.rig.wire.remove(self.rng.usize(..self.rig.wire.len().min(8)));
                if dice % 50 != 0 {
                    self.rig.deliver(message);
                }
            }
            _ => {}
        }
        (0..self.apps.len()).for_each(|app| self.listen(app));
    }

    fn reclaim(&mut self, app: usize) {
        let (nodes, app) = (self.rig.running(), &mut self.apps[app]);
        let locks = (0..NAMES.len()).map(|name| app.sure_of(name)).collect::<Vec<_>>();
        app.locks.clone_from_slice(&locks);
        let locks = NAMES.iter().zip(locks);
        let locks =
            locks.filter_map(|(name, it)| it.map(|it| held(it.number, name, it.mode, it.value)));
        app.attempt += 1;
        let node = nodes[self.rng.usize(..nodes.len())];
        let ticket = self.rig.reclaim(&mut app.client, node, app.attempt, locks.collect());
        app.doing = Doing::Reclaiming(ticket);
    }

    fn act(&mut self, app: usize) {
        let (app, name) = (&mut self.apps[app], self.rng.usize(..NAMES.len()));
        let mode = Mode::ALL[self.rng.usize(..6)];
        if !matches!(app.doing, Doing::Nothing) {
            self.rig.send(app.client, Call::KeepAlive);
            return;
        }
        let Some(lock) = &mut app.locks[name] else {
            if !self.orderly || app.locks[name..].iter().all(Option::is_none) {
                app.last_lock += 1;
                let ticket = self.rig.send(app.client, acquire(app.last_lock, NAMES[name], mode));
                app.doing = Doing::Asking(ticket, name, mode);
            }
            return;
        };
        let down = lock.mode.covers(mode);
        let releases = self.rng.bool() || (self.orderly && !down);
        let write = (lock.mode.covers(Mode::PW) && (down || releases)).then(|| {
            lock.value = value(&self.rng.u64(..).to_string());
            self.written[name] = lock.value.clone();
            lock.value.clone()
        });
        if releases {
            self.rig.send(app.client, Call::Release { lock: lock.number, write });
            app.locks[name] = None;
        } else {
            lock.mode = if down { mode } else { lock.mode };
            let wait_ms = [None, None, Some(0), Some(50)][self.rng.usize(..4)];
            let call = Call::Convert { lock: lock.number, mode, wait_ms, write };
            app.doing = Doing::Asking(self.rig.send(app.client, call), name, mode);
        }
    }

    fn listen(&mut self, app: usize) {
        let (Doing::Asking(ticket, ..) | Doing::Reclaiming(ticket)) = self.apps[app].doing else {
            return;
        };
        let Some(answer) = self.rig.answer(ticket) else { return };
        match (std::mem::replace(&mut self.apps[app].doing, Doing::Nothing), answer) {
            (Doing::Asking(_, name, _), Ok(Reply::Granted { lock, mode, token, value })) => {
                self.apps[app].locks[name] = None;
                for other in self.apps.iter().filter_map(|app| app.sure_of(name)) {
                    assert!(other.mode.compatible_with(mode), "{mode} beside {}", other.mode);
                }
                if !mode.compatible_with(Mode::PW) {
                    assert!(token > self.tokens[name], "a token fell");
                    let known = [&self.written[name], &Value::invalid(), &Value::default()];
                    assert!(known.contains(&&value), "a stale value");
                }
                if mode.covers(Mode::PW) {
                    self.tokens[name] = token;
                }
                self.apps[app].locks[name] = Some(Lock { number: lock, mode, value });
                self.grants += 1;
            }
            (_, Err(Refusal::Deadlock)) => {
                assert!(!self.orderly, "a false victim");
                self.deadlocks += 1;
            }
            (_, Ok(Reply::Done) | Err(Refusal::Busy | Refusal::TimedOut)) => {}
            (_, other) => panic!("{other:?}"),
        }
    }

    /// With the faults over, every wait must end once those that do not wait let go.
    fn finish(&mut self) {
        for _ in 0..400 {
            self.rig.pass(25);
            (0..self.apps.len()).for_each(|app| self.listen(app));
            for app in self.apps.extract_if(.., |app| matches!(app.doing, Doing::Nothing)) {
                self.rig.call(app.client, Call::Close);
            }
            if self.apps.is_empty() {
                return assert!(self.rig.catalog.is_empty());
            }
        }
        panic!("{} sessions wait for ever", self.apps.len());
    }
}

#[test]
fn grants_never_conflict_values_are_never_stale_and_only_deadlocks_have_victims() {
    let seeds = std::env::var("LOCKMGR_SEEDS").unwrap_or("0..150".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let (mut grants, mut deadlocks) = (0, 0);
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        println!("seed {seed}");
        let mut rig = Rig::of(3);
        let app = |n: u32| {
            let (client, locks) = (rig.open(n % 3 + 1), Default::default());
            App { client, attempt: 0, last_lock: 0, locks, doing: Doing::Nothing }
        };
        let apps = (0..5).map(app).collect();
        let (rng, orderly, (tokens, written)) =
            (Rng::with_seed(seed), seed % 2 == 0, Default::default());
        let mut run = Run { rig, rng, apps, orderly, tokens, written, grants: 0, deadlocks: 0 };
        (0..3000).for_each(|_| run.step());
        run.finish();
        (grants, deadlocks) = (grants + run.grants, deadlocks + run.deadlocks);
    }
    println!("{grants} grants, {deadlocks} deadlocks");
    assert!(grants > 0);
}
