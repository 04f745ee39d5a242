//! The one thread of a handle's watchers. It runs while there are any.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rangekv_tree::{Catalog, Database};

use super::audience::{Audience, Step};
use crate::error::{Error, Result};
use crate::mutex::lock;
use crate::store::Shared;
use crate::store::changes::cursor::{ChangeCursor, Checkpoint};
use crate::store::changes::signal::CommitSignal;

/// How often it looks for commits through other handles and processes.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// How long it ignores the signal after commits that concerned no watcher. A busy writer of other
/// keys then wakes no one, and many of its commits share a comparison.
const REST: Duration = Duration::from_millis(5);

/// The watchers' hold on the thread.
pub(crate) struct WatchThread {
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
    pub since: ChangeCursor,
    pub tree: (Catalog, Vec<u8>),
    pub audience: Audience,
}

impl WatchThread {
    /// The handle's running thread, or a new one that starts from `latest`.
    pub(super) fn of(shared: &Shared, latest: &ChangeCursor) -> Result<Arc<Self>> {
        let mut current = lock(&shared.watch_thread);
        if let Some(running) = current.upgrade() {
            return Ok(running);
        }
        let (requests, signal) = (Arc::<Requests>::default(), Arc::clone(&shared.signal));
        let watching = Watching {
            database: shared.database.clone(),
            requests: Arc::clone(&requests),
            seen: latest.clone(),
            trees: BTreeMap::new(),
        };
        let spawned = thread::Builder::new()
            .name("rangekv-watch".to_owned())
            .spawn(move || watching.run(&signal))
            .map_err(Error::io("start a thread to watch", shared.database.path()))?;
        let running = Arc::new(Self { requests, thread: Some(spawned) });
        *current = Arc::downgrade(&running);
        Ok(running)
    }

    pub(super) fn add(&self, watcher: NewWatcher) {
        lock(&self.requests.added).push(watcher);
        // A commit may have come since its snapshot.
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
    seen: ChangeCursor,
    trees: BTreeMap<(Catalog, Vec<u8>), Audience>,
}

enum Found {
    NoCommit,
    OtherKeys,
    Events,
}

impl Watching {
    fn run(mut self, signal: &CommitSignal) {
        while !self.requests.stop.load(SeqCst) {
            match self.look() {
                Ok(Found::Events) => {}
                Ok(Found::OtherKeys) => thread::park_timeout(REST),
                Ok(Found::NoCommit) => signal.park(POLL_INTERVAL),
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
        if added.is_empty() && Checkpoint::latest(&self.database)? == self.seen.checkpoint() {
            return Ok(Found::NoCommit);
        }
        let (latest, mut found) = (ChangeCursor::latest(&self.database), Found::NoCommit);
        if let Ok(new) = &latest
            && new.checkpoint() != self.seen.checkpoint()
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
        latest.map(|_| found)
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
