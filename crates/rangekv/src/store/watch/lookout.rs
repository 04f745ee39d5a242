//! The one thread of a handle's watchers. It runs while there are any.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use rangekv_tree::{Database, Snapshot};

use super::audience::{Audience, Step};
use super::queue::lock;
use crate::error::{Error, Result};

/// How often it looks for commits through other handles and processes.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// How long it ignores the bell after commits that concerned no watcher. A busy writer of other
/// keys then wakes no one, and many of its commits share a comparison.
const REST: Duration = Duration::from_millis(5);

/// Wakes a handle's lookout when it commits, so that events need not wait for the next look.
#[derive(Default)]
pub(crate) struct Bell {
    listening: Arc<AtomicBool>,
    lookout: Mutex<Option<(Weak<Lookout>, Thread)>>,
}

impl Bell {
    pub fn ring(&self) {
        if self.listening.swap(false, SeqCst)
            && let Some((_, thread)) = &*lock(&self.lookout)
        {
            thread.unpark();
        }
    }

    /// The running lookout, or a new one that starts from `latest`.
    pub(super) fn lookout(&self, database: &Database, latest: &Snapshot) -> Result<Arc<Lookout>> {
        let mut current = lock(&self.lookout);
        if let Some(running) = current.as_ref().and_then(|(lookout, _)| lookout.upgrade()) {
            return Ok(running);
        }
        let inbox = Arc::<Inbox>::default();
        let round = Round {
            database: database.clone(),
            inbox: Arc::clone(&inbox),
            seen: latest.clone(),
            trees: BTreeMap::new(),
        };
        let listening = Arc::clone(&self.listening);
        let spawned = thread::Builder::new()
            .name("rangekv-watch".to_owned())
            .spawn(move || round.run(&listening))
            .map_err(Error::io("start a thread to watch", database.path()))?;
        let thread = spawned.thread().clone();
        let lookout = Arc::new(Lookout { inbox, thread: Some(spawned) });
        *current = Some((Arc::downgrade(&lookout), thread));
        Ok(lookout)
    }
}

/// The watchers' hold on the thread.
pub(super) struct Lookout {
    inbox: Arc<Inbox>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Inbox {
    arrivals: Mutex<Vec<Arrival>>,
    has_departures: AtomicBool,
    stop: AtomicBool,
}

/// A new watcher. It is to hear of the commits after `since`, wherever the thread has got to.
pub(super) struct Arrival {
    pub since: Snapshot,
    pub tree: Vec<u8>,
    pub audience: Audience,
}

impl Lookout {
    pub fn add(&self, arrival: Arrival) {
        lock(&self.inbox.arrivals).push(arrival);
        // A commit may have rung the bell since its snapshot.
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    pub fn note_departure(&self) {
        self.inbox.has_departures.store(true, SeqCst);
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        self.inbox.stop.store(true, SeqCst);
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
struct Round {
    database: Database,
    inbox: Arc<Inbox>,
    seen: Snapshot,
    trees: BTreeMap<Vec<u8>, Audience>,
}

enum Found {
    NoCommit,
    OtherKeys,
    Events,
}

impl Round {
    fn run(mut self, listening: &AtomicBool) {
        while !self.inbox.stop.load(SeqCst) {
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
        if self.inbox.has_departures.swap(false, SeqCst) {
            self.trees.retain(|_, audience| audience.prune());
        }
        // Taken first, so that none started later than the snapshot.
        let arrivals = std::mem::take(&mut *lock(&self.inbox.arrivals));
        if arrivals.is_empty() && self.database.latest_commit()? == self.seen.commit() {
            return Ok(Found::NoCommit);
        }
        let (latest, mut found) = (self.database.snapshot(), Found::NoCommit);
        if let Ok(new) = &latest
            && new.commit() != self.seen.commit()
        {
            let old = &std::mem::replace(&mut self.seen, new.clone());
            let told = self.trees.iter().filter(|(tree, all)| all.tell(Step { tree, old, new }));
            found = if told.count() > 0 { Found::Events } else { Found::OtherKeys };
        }
        for Arrival { since, tree, mut audience } in arrivals {
            if let Ok(new) = &latest {
                audience.tell(Step { tree: &tree, old: &since, new });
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
