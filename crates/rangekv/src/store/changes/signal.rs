//! The commit signal: it wakes those who wait for the next commit, whichever thread or process makes
//! it. It pins no snapshot, and says nothing of what has changed.
//!
//! A handle's own commits ring it at once. For those of others, someone has to look at the file. The
//! watchers' thread does so itself between two parks. For tasks, which set alarms, one thread looks
//! for as long as the handle has any.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use rangekv_tree::Database;

use super::cursor::Checkpoint;
use crate::error::{Error, Result};
use crate::mutex::lock;
use crate::store::handle::Store;
use crate::store::scope::Scope;

/// One commit of another process is often followed by more. So the time until the next look is a
/// part of the time since the last such commit, within these bounds.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));
const LOOKS_PER_LULL: u32 = 16;
/// A writer wakes up to so many tasks itself, and leaves more to the thread.
const FEW_ALARMS: usize = 4;
/// The number of the thread that parks, which no alarm has.
const PARKED: u64 = 0;

/// Those of one handle who wait for a commit.
#[derive(Default)]
pub(crate) struct CommitSignal {
    any_set: AtomicBool,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// By the alarm's number: the commit that its owner has seen.
    set: BTreeMap<u64, (Checkpoint, Waker)>,
    made: u64,
    alive: usize,
    thread: Option<JoinHandle<()>>,
}

impl CommitSignal {
    /// Called after each commit of this handle.
    pub fn ring(&self) {
        if !self.any_set.swap(false, SeqCst) {
            return;
        }
        let mut table = lock(&self.table);
        let mut due = Vec::from_iter(table.set.remove(&PARKED));
        if table.set.len() > FEW_ALARMS {
            table.thread.iter().for_each(|thread| thread.thread().unpark());
        } else {
            due.extend(std::mem::take(&mut table.set).into_values());
        }
        drop(table);
        due.into_iter().for_each(|(_, waker)| waker.wake());
    }

    /// Parks this thread until the handle commits, for `limit` at most. A call that starts to listen
    /// returns at once, so that the caller looks again for a commit that came just before.
    pub fn park(&self, seen: Checkpoint, limit: Duration) {
        let waker = Arc::new(Unpark(thread::current())).into();
        let was_listening = lock(&self.table).set.insert(PARKED, (seen, waker)).is_some();
        self.any_set.store(true, SeqCst);
        if was_listening {
            thread::park_timeout(limit);
        }
    }

    fn look_until_unused(&self, database: &Database) {
        let mut woken_at = Instant::now();
        loop {
            let mut table = lock(&self.table);
            if table.thread.as_ref().is_none_or(|it| it.thread().id() != thread::current().id()) {
                return;
            }
            self.any_set.store(!table.set.is_empty(), SeqCst);
            // An error wakes everyone, to meet it for themselves.
            let latest = Checkpoint::latest(database).ok();
            let due = table.set.extract_if(.., |_, (seen, _)| Some(*seen) != latest);
            let mut due: Vec<Waker> = due.map(|(_, (_, waker))| waker).collect();
            drop(table);
            if !due.is_empty() {
                woken_at = Instant::now();
            }
            // A server's followers share one waker.
            due.dedup_by(|one, other| one.will_wake(other));
            due.into_iter().for_each(Waker::wake);
            thread::park_timeout(
                (woken_at.elapsed() / LOOKS_PER_LULL).clamp(INTERVALS.0, INTERVALS.1),
            );
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// One task's place among those who wait.
pub(crate) struct Alarm {
    signal: Arc<CommitSignal>,
    database: Database,
    number: u64,
}

impl Alarm {
    pub fn new(store: &Store) -> Result<Self> {
        let (signal, database) = (Arc::clone(&store.shared.signal), store.database().clone());
        database.check_process()?;
        let mut table = lock(&signal.table);
        if table.thread.is_none() {
            let failed = Error::io("start a thread to watch", database.path());
            let (signal, database) = (Arc::clone(&signal), database.clone());
            let thread = thread::Builder::new().name("rangekv-alarm".to_owned());
            let spawned = thread.spawn(move || signal.look_until_unused(&database));
            table.thread = Some(spawned.map_err(failed)?);
        }
        table.made += 1;
        table.alive += 1;
        let number = table.made;
        drop(table);
        Ok(Self { signal, database, number })
    }

    /// Wakes `waker` once, when there is a later commit than `seen`.
    pub fn set(&self, seen: Checkpoint, _: &[Scope], waker: &Waker) -> Result<()> {
        self.database.check_process()?;
        lock(&self.signal.table).set.insert(self.number, (seen, waker.clone()));
        self.signal.any_set.store(true, SeqCst);
        if Checkpoint::latest(&self.database)? != seen {
            lock(&self.signal.table).set.remove(&self.number);
            waker.wake_by_ref();
        }
        Ok(())
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // A child of `fork` has neither the thread, nor a table that is sure to be unlocked.
        if self.database.check_process().is_err() {
            return std::mem::forget(Arc::clone(&self.signal));
        }
        let mut table = lock(&self.signal.table);
        let _waker = table.set.remove(&self.number);
        table.alive -= 1;
        let thread = if table.alive == 0 { table.thread.take() } else { None };
        drop(table);
        // The store must be closed when the last handle's drop returns.
        if let Some(thread) = thread.filter(|it| it.thread().id() != thread::current().id()) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
