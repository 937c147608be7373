//! A TCP relay that stops a conversation at a chosen message, so that a test can strike there.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use crate::{fresh_address, wait_until};

pub struct Relay {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rules: Vec<Rule>,
    sockets: Vec<TcpStream>,
    refusing: bool,
    closed: bool,
}

struct Rule {
    text: Vec<u8>,
    answers: bool,
    caught: usize,
    catching: bool,
    verdict: Option<Verdict>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Pass,
    Cut,
}

/// Holds messages until it is released, cut or dropped.
pub struct Hold {
    shared: Arc<Shared>,
    rule: usize,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Relay {
        Relay::between(fresh_address(), server)
    }

    pub fn between(address: SocketAddr, server: SocketAddr) -> Relay {
        let listener = TcpListener::bind(address).expect("bind the relay");
        let relay = Relay { address, shared: Arc::default() };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.lock().closed {
                    return;
                }
                let _ = join(&shared, client, server);
            }
        });
        relay
    }

    /// Holds each request that contains `text`, before the server sees it. An empty one matches all.
    pub fn hold_requests(&self, text: impl AsRef<[u8]>) -> Hold {
        self.add(text.as_ref(), false)
    }

    /// Lets each request that contains `text` through, and holds what the server says next.
    pub fn hold_answers_to(&self, text: impl AsRef<[u8]>) -> Hold {
        self.add(text.as_ref(), true)
    }

    /// Breaks every connection, and each new one until [`Relay::mend`].
    pub fn cut(&self) {
        let mut state = self.shared.lock();
        state.refusing = true;
        state.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    pub fn mend(&self) {
        self.shared.lock().refusing = false;
    }

    fn add(&self, text: &[u8], answers: bool) -> Hold {
        let mut state = self.shared.lock();
        let text = text.to_vec();
        state.rules.push(Rule { text, answers, caught: 0, catching: true, verdict: None });
        Hold { shared: self.shared.clone(), rule: state.rules.len() - 1 }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
        self.shared.lock().closed = true;
        let _ = TcpStream::connect(self.address);
    }
}

impl Hold {
    pub fn caught(&self) -> usize {
        self.shared.lock().rules[self.rule].caught
    }

    #[track_caller]
    pub fn wait(&self) {
        wait_until("the relay catches a message", || self.caught() > 0);
    }

    /// Keeps what it has caught, and lets later messages by.
    pub fn stop_catching(&self) {
        self.shared.lock().rules[self.rule].catching = false;
    }

    /// Delivers what was held, even if its sender has died since.
    pub fn release(self) {}

    /// Loses what was held, with the connections that carried it.
    pub fn cut(self) {
        self.shared.lock().rules[self.rule].verdict = Some(Verdict::Cut);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.shared.lock().rules[self.rule].verdict.get_or_insert(Verdict::Pass);
        self.shared.changed.notify_all();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn matching(&self, bytes: &[u8], answers: bool) -> Option<usize> {
        let has = |text: &[u8]| text.is_empty() || bytes.windows(text.len()).any(|at| at == text);
        let live = |rule: &Rule| rule.catching && rule.verdict.is_none() && rule.answers == answers;
        self.lock().rules.iter().position(|rule| live(rule) && has(&rule.text))
    }

    fn await_verdict(&self, rule: usize) -> Verdict {
        let mut state = self.lock();
        state.rules[rule].caught += 1;
        let state = self.changed.wait_while(state, |state| state.rules[rule].verdict.is_none());
        state.ok().and_then(|state| state.rules[rule].verdict).unwrap_or(Verdict::Cut)
    }
}

fn join(shared: &Arc<Shared>, client: TcpStream, server: SocketAddr) -> std::io::Result<()> {
    let mut state = shared.lock();
    if state.refusing {
        return Ok(());
    }
    let server = TcpStream::connect(server)?;
    for socket in [&client, &server] {
        socket.set_nodelay(true)?;
        state.sockets.push(socket.try_clone()?);
    }
    let awaited = Arc::new(Mutex::new(None));
    let (requests, noted) = (shared.clone(), awaited.clone());
    pump(client.try_clone()?, server.try_clone()?, move |bytes| {
        if let Some(rule) = requests.matching(bytes, true) {
            *noted.lock().expect("no panic") = Some(rule);
        }
        requests.matching(bytes, false).map(|rule| requests.await_verdict(rule))
    });
    let answers = shared.clone();
    pump(server, client, move |_| {
        let rule = awaited.lock().expect("no panic").take();
        rule.map(|rule| answers.await_verdict(rule))
    });
    Ok(())
}

fn pump(
    mut from: TcpStream,
    mut to: TcpStream,
    judge: impl Fn(&[u8]) -> Option<Verdict> + Send + 'static,
) {
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let bytes = &buffer[..count];
            if judge(bytes) == Some(Verdict::Cut) || to.write_all(bytes).is_err() {
                let _ = from.shutdown(Shutdown::Both);
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}
