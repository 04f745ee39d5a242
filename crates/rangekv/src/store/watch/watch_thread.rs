//! The one thread of a handle's watchers. It runs while there are any.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use rangekv_tree::{Catalog, Database, Snapshot};

use super::alarm::Alarms;
use super::audience::{Audience, Step};
use super::queue::lock;
use crate::error::{Error, Result};

/// How often it looks for commits through other handles and processes.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// How long it ignores the bell after commits that concerned no watcher. A busy writer of other
/// keys then wakes no one, and many of its commits share a comparison.
const REST: Duration = Duration::from_millis(5);

/// Wakes a handle's watch thread when it commits, so that events need not wait for the next look.
#[derive(Default)]
pub(crate) struct Bell {
    pub alarms: Arc<Alarms>,
    listening: Arc<AtomicBool>,
    thread: Mutex<Option<(Weak<WatchThread>, Thread)>>,
}

impl Bell {
    pub fn ring(&self) {
        self.alarms.ring();
        if self.listening.swap(false, SeqCst)
            && let Some((_, thread)) = &*lock(&self.thread)
        {
            thread.unpark();
        }
    }

    /// The running thread, or a new one that starts from `latest`.
    pub(super) fn thread(
        &self,
        database: &Database,
        latest: &Snapshot,
    ) -> Result<Arc<WatchThread>> {
        let mut current = lock(&self.thread);
        if let Some(running) = current.as_ref().and_then(|(running, _)| running.upgrade()) {
            return Ok(running);
        }
        let requests = Arc::<Requests>::default();
        let watching = Watching {
            database: database.clone(),
            requests: Arc::clone(&requests),
            seen: latest.clone(),
            trees: BTreeMap::new(),
        };
        let listening = Arc::clone(&self.listening);
        let spawned = thread::Builder::new()
            .name("rangekv-watch".to_owned())
            .spawn(move || watching.run(&listening))
            .map_err(Error::io("start a thread to watch", database.path()))?;
        let thread = spawned.thread().clone();
        let running = Arc::new(WatchThread { requests, thread: Some(spawned) });
        *current = Some((Arc::downgrade(&running), thread));
        Ok(running)
    }
}

/// The watchers' hold on the thread.
pub(super) struct WatchThread {
    requests: Arc<Requests>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Requests {
    added: Mutex<Vec<NewWatcher>>,
    any_dropped: AtomicBool,
    stop: AtomicBool,
}

/// A new watcher. It is to hear of the commits after `since`, wherever the thread has got to.
pub(super) struct NewWatcher {
    pub since: Snapshot,
    pub tree: (Catalog, Vec<u8>),
    pub audience: Audience,
}

impl WatchThread {
    pub fn add(&self, watcher: NewWatcher) {
        lock(&self.requests.added).push(watcher);
        // A commit may have rung the bell since its snapshot.
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    pub fn note_dropped_watcher(&self) {
        self.requests.any_dropped.store(true, SeqCst);
    }
}

impl Drop for WatchThread {
    fn drop(&mut self) {
        self.requests.stop.store(true, SeqCst);
        // A waker may drop the last watcher on the thread itself.
        if let Some(thread) = self.thread.take()
            && thread.thread().id() != thread::current().id()
        {
            thread.thread().unpark();
            // The store must be closed, and so flushed, when the last handle's drop returns.
            let _ = thread.join();
        }
    }
}

/// The thread's own state.
struct Watching {
    database: Database,
    requests: Arc<Requests>,
    seen: Snapshot,
    trees: BTreeMap<(Catalog, Vec<u8>), Audience>,
}

enum Found {
    NoCommit,
    OtherKeys,
    Events,
}

impl Watching {
    fn run(mut self, listening: &AtomicBool) {
        while !self.requests.stop.load(SeqCst) {
            match self.look() {
                Ok(Found::Events) => {}
                Ok(Found::OtherKeys) => thread::park_timeout(REST),
                // One more look finds a commit that came before the bell was heard.
                Ok(Found::NoCommit) if !listening.swap(true, SeqCst) => {}
                Ok(Found::NoCommit) => thread::park_timeout(POLL_INTERVAL),
                Err(error) => {
                    self.fail(error);
                    thread::park_timeout(POLL_INTERVAL);
                }
            }
        }
    }

    fn look(&mut self) -> Result<Found> {
        if self.requests.any_dropped.swap(false, SeqCst) {
            self.trees.retain(|_, audience| audience.prune());
        }
        // Taken first, so that none started later than the snapshot.
        let added = std::mem::take(&mut *lock(&self.requests.added));
        if added.is_empty() && self.database.latest_commit()? == self.seen.commit() {
            return Ok(Found::NoCommit);
        }
        let (latest, mut found) = (self.database.snapshot(), Found::NoCommit);
        if let Ok(new) = &latest
            && new.commit() != self.seen.commit()
        {
            let old = &std::mem::replace(&mut self.seen, new.clone());
            let told = self
                .trees
                .iter()
                .filter(|(tree, all)| all.tell(Step { tree: (tree.0, &tree.1), old, new }));
            found = if told.count() > 0 { Found::Events } else { Found::OtherKeys };
        }
        for NewWatcher { since, tree, mut audience } in added {
            if let Ok(new) = &latest {
                audience.tell(Step { tree: (tree.0, &tree.1), old: &since, new });
            }
            if audience.prune() {
                self.trees.entry(tree).or_default().add(audience);
            }
        }
        Ok(latest.map(|_| found)?)
    }

    /// The latest commit could not be read. An error cannot be copied, so each watcher after the
    /// first gets that of another try.
    fn fail(&self, first: Error) {
        let retry = || self.database.snapshot().err().map(Error::from);
        let mut first = Some(first);
        for queue in self.trees.values().flat_map(Audience::queues) {
            if queue.takes_events() {
                queue.lag(first.take().or_else(retry));
            }
        }
    }
}
