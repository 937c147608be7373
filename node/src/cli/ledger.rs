//! A ledger kept in a file: a whole resource manager, written on the public SDK alone.
//!
//! `betroth demo` moves money between two of these. To write your own, start from this one. An
//! application uses it so:
//!
//! ```text
//! let ledger = Arc::new(Ledger::open(dir)?);
//! let manager = client.declare("east", ledger.clone()).await?;   // once, at start
//!
//! let tx = client.begin().await?;
//! let xid = manager.join(tx.tid()).await?;
//! manager.stage(xid, ledger.add(xid, "checking", -100)).await??;
//! // ... work in other resources ...
//! tx.commit().await?;
//! ```
//!
//! The SDK deals with sessions, failover, repeated calls and asking for lost outcomes. The store
//! has four promises to keep:
//!
//! 1. Before it votes yes, the branch is on disk, and nothing can keep it from committing.
//! 2. A prepared branch keeps its locks, through a restart too, until it is told the outcome. The
//!    store never decides that by itself.
//! 3. Before `commit` returns, the commit is on disk, because Betroth may then forget the branch.
//! 4. `commit` and `abort` succeed for a branch that is gone, because they may be repeated.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use betroth_client::{ResourceManager, StoreError, Vote, Xid};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

const BOOKS: &str = "books.json";

/// An amount for each account's name.
pub type Amounts = BTreeMap<String, i64>;

pub struct Ledger {
    dir: PathBuf,
    /// Keeps a second process out of the directory.
    _lock: File,
    /// Held across each write, so that the file is replaced in the order of the changes.
    state: Mutex<State>,
}

struct State {
    books: Books,
    /// The balances that each unprepared branch would leave. They need no disk: a branch that is
    /// lost in a crash cannot vote yes, so its transaction aborts.
    staged: HashMap<Xid, Amounts>,
}

/// All that must survive a crash. Being one file, it changes all at once, so a commit cannot move
/// the money and yet leave the branch prepared.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Books {
    /// Committed work only.
    pub balances: Amounts,
    /// The balances that each prepared branch would leave, by the text of its XID.
    prepared: BTreeMap<String, Amounts>,
}

impl Ledger {
    /// Opens the ledger in `dir`, or makes an empty one there.
    pub fn open(dir: &Path) -> io::Result<Ledger> {
        fs::create_dir_all(dir)?;
        File::open(dir.join(".."))?.sync_all()?;
        let lock = File::open(dir)?;
        lock.try_lock()?;
        // An earlier process may have died between its rename and its sync.
        lock.sync_all()?;
        let state = State { books: Books::read(dir)?, staged: HashMap::new() };
        Ok(Ledger { dir: dir.to_owned(), _lock: lock, state: Mutex::new(state) })
    }

    /// Adds `amount` to an account as part of a branch, which holds the account until it ends.
    ///
    /// A branch that meets another's lock is refused and does not wait. Waiting could deadlock
    /// with a lock in another resource, where neither store would see the cycle.
    pub async fn add(&self, xid: Xid, account: &str, amount: i64) -> io::Result<()> {
        let State { books, staged } = &mut *self.state.lock().await;
        let others = staged.iter().filter(|(other, _)| **other != xid).map(|(_, work)| work);
        if others.chain(books.prepared.values()).any(|work| work.contains_key(account)) {
            return Err(io::Error::other(format!("another transaction holds {account}'s account")));
        }
        let work = staged.entry(xid).or_default();
        let before = work.get(account).or(books.balances.get(account)).copied().unwrap_or(0);
        let after = before.checked_add(amount).ok_or_else(|| io::Error::other("too much money"))?;
        work.insert(account.to_owned(), after);
        Ok(())
    }

    /// Memory follows the disk. If the write fails, the call that asked for it fails too, and it
    /// is safe for the file to hold either version.
    async fn change(&self, books: &mut Books, change: impl FnOnce(&mut Books)) -> io::Result<()> {
        let (mut next, dir) = (books.clone(), self.dir.clone());
        change(&mut next);
        *books = tokio::task::spawn_blocking(move || next.write(&dir).map(|()| next)).await??;
        Ok(())
    }
}

impl ResourceManager for Ledger {
    async fn prepare(&self, xid: Xid) -> Vote {
        let State { books, staged } = &mut *self.state.lock().await;
        let Some(work) = staged.remove(&xid) else { return Vote::ReadOnly };
        // The last chance to refuse. The locks keep this check true until the commit.
        if let Some((account, _)) = work.iter().find(|(_, balance)| **balance < 0) {
            return Vote::No(format!("{account}'s account would be overdrawn"));
        }
        match self.change(books, |books| _ = books.prepared.insert(xid.to_string(), work)).await {
            Ok(()) => Vote::Yes,
            Err(error) => Vote::No(format!("cannot write the ledger: {error}")),
        }
    }

    async fn commit(&self, xid: Xid) -> Result<(), StoreError> {
        let (books, key) = (&mut self.state.lock().await.books, xid.to_string());
        if books.prepared.contains_key(&key) {
            let apply = |books: &mut Books| {
                books.balances.extend(books.prepared.remove(&key).into_iter().flatten());
            };
            self.change(books, apply).await?;
        }
        Ok(())
    }

    async fn abort(&self, xid: Xid) -> Result<(), StoreError> {
        let (State { books, staged }, key) = (&mut *self.state.lock().await, xid.to_string());
        staged.remove(&xid);
        if books.prepared.contains_key(&key) {
            self.change(books, |books| _ = books.prepared.remove(&key)).await?;
        }
        Ok(())
    }

    /// The SDK calls this when the ledger is declared, and finds out each branch's outcome.
    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        let state = self.state.lock().await;
        Ok(state.books.prepared.keys().map(|xid| xid.parse()).collect::<Result<_, _>>()?)
    }
}

impl Books {
    /// A damaged file is an error. Starting afresh would break the promise of a prepared branch.
    pub fn read(dir: &Path) -> io::Result<Books> {
        match fs::read(dir.join(BOOKS)) {
            Ok(bytes) => Ok(serde_json::from_slice(&bytes)?),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Books::default()),
            Err(error) => Err(error),
        }
    }

    /// Rewriting everything suits a few accounts. A larger store would append to a journal.
    fn write(&self, dir: &Path) -> io::Result<()> {
        let draft = dir.join("books.draft");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.sync_all()?;
        fs::rename(draft, dir.join(BOOKS))?;
        File::open(dir)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn xid(number: u16) -> Xid {
        format!("bt1-{0:016x}-0001-{0:012x}-{number:012x}o-8000", 1).parse().unwrap()
    }

    fn on_disk(dir: &Path) -> Option<i64> {
        Books::read(dir).unwrap().balances.get("checking").copied()
    }

    #[tokio::test]
    async fn a_prepared_branch_and_its_lock_survive_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let ledger = Ledger::open(dir.path()).unwrap();
        ledger.add(xid(1), "checking", 5).await.unwrap();
        ledger.add(xid(2), "savings", 5).await.unwrap();
        assert!(ledger.add(xid(3), "checking", 1).await.is_err());
        assert_eq!(ledger.prepare(xid(1)).await, Vote::Yes);
        assert!(Ledger::open(dir.path()).is_err());
        drop(ledger);

        let ledger = Ledger::open(dir.path()).unwrap();
        assert_eq!(ledger.recover().await.unwrap(), [xid(1)]);
        assert!(ledger.add(xid(3), "checking", 1).await.is_err());
        assert_eq!(on_disk(dir.path()), None);
        for _ in 0..2 {
            ledger.commit(xid(1)).await.unwrap();
            assert_eq!(on_disk(dir.path()), Some(5));
        }
        ledger.add(xid(3), "checking", 1).await.unwrap();
    }

    #[tokio::test]
    async fn an_overdraft_is_refused_and_an_abort_leaves_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let ledger = Ledger::open(dir.path()).unwrap();
        ledger.add(xid(1), "checking", -1).await.unwrap();
        assert!(matches!(ledger.prepare(xid(1)).await, Vote::No(_)));
        assert_eq!(ledger.prepare(xid(2)).await, Vote::ReadOnly);
        ledger.add(xid(3), "checking", 1).await.unwrap();
        assert_eq!(ledger.prepare(xid(3)).await, Vote::Yes);
        ledger.abort(xid(3)).await.unwrap();
        assert!(Books::read(dir.path()).unwrap().prepared.is_empty());
        assert_eq!(on_disk(dir.path()), None);
    }

    #[tokio::test]
    async fn a_failed_write_promises_nothing_and_loses_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let ledger = Ledger::open(dir.path()).unwrap();
        ledger.add(xid(1), "checking", 5).await.unwrap();
        ledger.add(xid(2), "savings", 5).await.unwrap();
        assert_eq!(ledger.prepare(xid(1)).await, Vote::Yes);

        let obstacle = dir.path().join("books.draft");
        fs::create_dir(&obstacle).unwrap();
        assert!(matches!(ledger.prepare(xid(2)).await, Vote::No(_)));
        assert!(ledger.commit(xid(1)).await.is_err());
        fs::remove_dir(&obstacle).unwrap();
        ledger.commit(xid(1)).await.unwrap();
        assert_eq!(on_disk(dir.path()), Some(5));
    }

    #[test]
    fn damaged_books_are_not_taken_for_empty_ones() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(BOOKS), "{\"balances\"").unwrap();
        assert!(Ledger::open(dir.path()).is_err());
    }
}
