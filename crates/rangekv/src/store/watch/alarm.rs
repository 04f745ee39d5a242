//! Waking a task at the next commit, whichever thread or process makes it.
//!
//! Unlike a watcher, an alarm pins no snapshot and says nothing of what has changed. A handle's own
//! commits set its alarms off at once. For those of others, one thread looks at the file for as
//! long as the handle has alarms.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rangekv_tree::{CommitNo, Database};

use super::queue::lock;
use crate::error::{Error, Result};

/// One commit of another process is often followed by more. So the time until the next look is a
/// part of the time since the last such commit, within these bounds.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));
const LOOKS_PER_LULL: u32 = 16;
/// A writer wakes up to so many tasks itself, and leaves more to the thread.
const FEW_ALARMS: usize = 4;

/// All the alarms of a handle.
#[derive(Default)]
pub(crate) struct Alarms {
    any_set: AtomicBool,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// By the alarm's number: the commit that its owner has seen.
    set: BTreeMap<u64, (CommitNo, Waker)>,
    made: u64,
    alive: usize,
    thread: Option<JoinHandle<()>>,
}

impl Alarms {
    /// Called after each commit of this handle.
    pub fn ring(&self) {
        if !self.any_set.swap(false, SeqCst) {
            return;
        }
        let mut table = lock(&self.table);
        if table.set.len() > FEW_ALARMS {
            return table.thread.iter().for_each(|thread| thread.thread().unpark());
        }
        let due = std::mem::take(&mut table.set);
        drop(table);
        due.into_values().for_each(|(_, waker)| waker.wake());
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
            let latest = database.latest_commit().ok();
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

pub(crate) struct Alarm {
    alarms: Arc<Alarms>,
    database: Database,
    number: u64,
}

impl Alarm {
    pub fn new(alarms: &Arc<Alarms>, database: &Database) -> Result<Self> {
        let (alarms, database) = (Arc::clone(alarms), database.clone());
        database.check_process()?;
        let mut table = lock(&alarms.table);
        if table.thread.is_none() {
            let failed = Error::io("start a thread to watch", database.path());
            let (alarms, database) = (Arc::clone(&alarms), database.clone());
            let thread = thread::Builder::new().name("rangekv-alarm".to_owned());
            let spawned = thread.spawn(move || alarms.look_until_unused(&database));
            table.thread = Some(spawned.map_err(failed)?);
        }
        table.made += 1;
        table.alive += 1;
        let number = table.made;
        drop(table);
        Ok(Self { alarms, database, number })
    }

    /// Wakes `waker` once, when there is a later commit than `seen`.
    pub fn set(&self, seen: CommitNo, waker: &Waker) -> Result<()> {
        self.database.check_process()?;
        lock(&self.alarms.table).set.insert(self.number, (seen, waker.clone()));
        self.alarms.any_set.store(true, SeqCst);
        if self.database.latest_commit()? != seen {
            lock(&self.alarms.table).set.remove(&self.number);
            waker.wake_by_ref();
        }
        Ok(())
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // A child of `fork` has neither the thread, nor a table that is sure to be unlocked.
        if self.database.check_process().is_err() {
            return std::mem::forget(Arc::clone(&self.alarms));
        }
        let mut table = lock(&self.alarms.table);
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
