//! The commit signal: it wakes those who wait for a commit, whichever thread or process makes it.
//! The watchers' thread is woken by any commit. A task sets an alarm, and is woken only by a commit
//! that touches its ranges.
//!
//! A handle's own commits ring it at once, and the writer itself looks whose alarms are due, which
//! costs less than waking a thread to do so. For the commits of others, someone has to look at the
//! file. The watchers' thread does so between two parks. For alarms, one thread looks for as long as
//! the handle has any. It also takes over whatever would hold a writer up.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use rangekv_tree::Database;

use super::alarms::Alarms;
use super::cursor::{ChangeCursor, Checkpoint};
use crate::error::{Error, Result};
use crate::mutex::lock;
use crate::store::handle::Store;
use crate::store::scope::Scope;

/// One commit of another process is often followed by more. So the time until the next look is a
/// part of the time since the last such commit, within these bounds.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));
const LOOKS_PER_LULL: u32 = 16;
/// The pause after a look that found no alarm due, so that a busy writer's commits share the next.
/// Setting an alarm ends it, as those commits may have concerned that alarm's owner.
const REST: Duration = Duration::from_millis(2);
/// A writer wakes up to so many tasks itself, and leaves more to the thread.
const FEW_ALARMS: usize = 4;

/// Those of one handle who wait for a commit.
#[derive(Default)]
pub(crate) struct CommitSignal {
    is_parked: AtomicBool,
    parked: Mutex<Option<Thread>>,
    any_set: AtomicBool,
    /// `None` while the handle has no alarm.
    table: Mutex<Option<Table>>,
    /// Whether the alarms' thread is sure to look again soon.
    is_asked: AtomicBool,
    /// That thread. It has a lock of its own, so that a writer never waits for a look.
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Table {
    alarms: Alarms,
    rest_until: Instant,
    /// The wakers that a writer has left to the thread.
    due: Vec<Waker>,
}

impl CommitSignal {
    /// Called after each commit of this handle.
    pub fn ring(&self) {
        if self.is_parked.swap(false, SeqCst) {
            lock(&self.parked).iter().for_each(Thread::unpark);
        }
        if self.any_set.load(SeqCst) {
            self.look_soon();
        }
    }

    /// Parks this thread until the handle commits, for `limit` at most. A call that starts to listen
    /// returns at once, so that the caller looks again for a commit that came just before.
    pub fn park(&self, limit: Duration) {
        let me = thread::current();
        let was_me = lock(&self.parked).replace(me.clone()).is_some_and(|it| it.id() == me.id());
        if self.is_parked.swap(true, SeqCst) && was_me {
            thread::park_timeout(limit);
        }
    }

    fn look_soon(&self) {
        match self.look_if_free() {
            Some(due) => due.into_iter().for_each(Waker::wake),
            None if self.is_asked.swap(true, SeqCst) => {}
            None => lock(&self.thread).iter().for_each(|thread| thread.thread().unpark()),
        }
    }

    /// The few wakers that are due, or `None` if there is work for the thread.
    fn look_if_free(&self) -> Option<Vec<Waker>> {
        let (mut table, now) = (self.table.try_lock().ok()?, Instant::now());
        let table = table.as_mut().filter(|table| table.rest_until <= now)?;
        if self.look(table, now) && table.due.is_empty() {
            table.rest_until = now + REST;
        }
        (table.due.len() <= FEW_ALARMS).then(|| std::mem::take(&mut table.due))
    }

    /// Says whether there was a new commit.
    fn look(&self, table: &mut Table, now: Instant) -> bool {
        let before = table.alarms.looked_at();
        table.due.extend(table.alarms.look(now));
        self.any_set.store(table.alarms.is_any_set(), SeqCst);
        table.alarms.looked_at() != before
    }

    fn look_until_unused(&self) {
        let mut other_committed_at = Instant::now();
        loop {
            let (mut guard, me) = (lock(&self.table), thread::current().id());
            let is_mine = lock(&self.thread).as_ref().is_some_and(|it| it.thread().id() == me);
            let (Some(table), now) = (guard.as_mut().filter(|_| is_mine), Instant::now()) else {
                return;
            };
            let mut pause = table.rest_until.saturating_duration_since(now);
            if pause.is_zero() {
                match (self.is_asked.swap(false, SeqCst), self.look(table, now)) {
                    (true, true) if table.due.is_empty() => table.rest_until = now + REST,
                    (false, true) => other_committed_at = now,
                    _ => {}
                }
                pause =
                    ((now - other_committed_at) / LOOKS_PER_LULL).clamp(INTERVALS.0, INTERVALS.1);
            }
            let due = std::mem::take(&mut table.due);
            drop(guard);
            due.into_iter().for_each(Waker::wake);
            // A waker may have parked the thread, and so used up the call that was to end this park.
            thread::park_timeout(if self.is_asked.load(SeqCst) { pause.min(REST) } else { pause });
        }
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
        let mut guard = lock(&signal.table);
        let table = match &mut *guard {
            Some(table) => table,
            none => {
                let (alarms, its) = (Alarms::new(&database)?, Arc::clone(&signal));
                let failed = Error::io("start a thread to watch", database.path());
                let thread = thread::Builder::new().name("rangekv-alarm".to_owned());
                let spawned = thread.spawn(move || its.look_until_unused()).map_err(failed)?;
                *lock(&signal.thread) = Some(spawned);
                none.insert(Table { alarms, rest_until: Instant::now(), due: Vec::new() })
            }
        };
        let number = table.alarms.add();
        drop(guard);
        Ok(Self { signal, database, number })
    }

    /// Wakes `waker` once, when a later commit than `seen` touches one of `scopes`.
    pub fn set(&self, seen: &ChangeCursor, scopes: &[Scope], waker: &Waker) -> Result<()> {
        self.database.check_process()?;
        let (waker, mut table) = (waker.clone(), lock(&self.signal.table));
        let _replaced = table.as_mut().map(|table| {
            table.rest_until = Instant::now();
            table.alarms.set(self.number, seen, scopes, waker)
        });
        self.signal.any_set.store(true, SeqCst);
        drop(table);
        if Checkpoint::latest(&self.database)? != seen.checkpoint() {
            self.signal.look_soon();
        }
        Ok(())
    }

    /// A later commit than `seen` up to which nothing has touched `scopes`, if the alarm was last set
    /// for those two and has found one. It is not pinned, but is far less likely to have had its pages
    /// reused.
    pub fn untouched_until(&self, seen: Checkpoint, scopes: &[Scope]) -> Option<ChangeCursor> {
        self.database.check_process().ok()?;
        lock(&self.signal.table).as_ref()?.alarms.untouched_until(self.number, seen, scopes)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // A child of `fork` has neither the thread, nor a table that is sure to be unlocked.
        if self.database.check_process().is_err() {
            return std::mem::forget(Arc::clone(&self.signal));
        }
        let mut table = lock(&self.signal.table);
        let _waker = table.as_mut().map(|table| table.alarms.remove(self.number));
        let unused = table.take_if(|table| table.alarms.is_empty());
        let thread = lock(&self.signal.thread).take_if(|_| unused.is_some());
        if unused.is_some() {
            self.signal.any_set.store(false, SeqCst);
        }
        drop(table);
        // The store must be closed when the last handle's drop returns.
        if let Some(thread) = thread.filter(|it| it.thread().id() != thread::current().id()) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
