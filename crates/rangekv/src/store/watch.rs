//! Telling an application of committed changes.
//!
//! A thread for each watcher compares the latest commit with the one that it saw last, skipping
//! the subtrees that they share. It never waits for the application: when its queue is full it
//! drops the events and says so. So a watcher's memory is bounded, it pins only recent pages, and
//! writers do nothing for it but ring a bell.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use rangekv_tree::Bytes;

use super::range::{Prefix, Span, ToSpan};
use super::tree::Tree;
use crate::error::{Error, Result};

/// How often a watcher looks for commits through other handles and processes.
const POLL_INTERVAL: Duration = Duration::from_millis(25);
/// A queue that holds this much takes no further event.
const QUEUE_BYTES: usize = 8 << 20;

/// A change to a watched key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The key was written.
    #[non_exhaustive]
    Insert {
        /// The key.
        key: Bytes,
        /// Its new value.
        value: Bytes,
    },
    /// The key was deleted. The watcher may never have reported a value for it.
    #[non_exhaustive]
    Remove {
        /// The key.
        key: Bytes,
    },
    /// The watcher fell behind and events were dropped. Read the watched keys afresh; events go
    /// on from there.
    Lagged,
}

impl Event {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Insert { key, value } => key.len() + value.len(),
                Self::Remove { key } => key.len(),
                Self::Lagged => 0,
            }
    }
}

/// The changes under a prefix, from [`Tree::watch_prefix`]. As an iterator it waits for each
/// event and never ends. After an error it goes on with [`Event::Lagged`].
///
/// It has a thread of its own, and keeps the store open until it is dropped.
#[must_use]
pub struct Watcher {
    channel: Arc<Channel>,
    thread: Option<JoinHandle<()>>,
}

impl Tree {
    /// Watches the keys that start with `prefix` for changes committed from now on, by any
    /// thread, process or sync.
    ///
    /// Events tell how the keys' state has changed, not each write: of several quick writes to a
    /// key only the last may be seen. To keep derived data fresh, start the watcher, read the
    /// keys, and then apply each event.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Store::temporary()?;
    /// let mut watcher = store.watch_prefix("config/")?;
    /// store.insert("config/colour", "blue")?;
    /// let event = watcher.next().transpose()?;
    /// assert!(matches!(event, Some(rangekv::Event::Insert { value, .. }) if *value == *b"blue"));
    /// # Ok(()) }
    /// ```
    pub fn watch_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<Watcher> {
        let channel = Arc::new(Channel::default());
        let database = &self.shared.database;
        let commit = database.snapshot()?;
        let lookout = Lookout {
            tree: self.clone(),
            span: Prefix(prefix).span().into_owned(),
            seen: (commit.commit(), commit.tree(self.name())?),
            channel: channel.clone(),
        };
        let thread = thread::Builder::new()
            .name("rangekv-watch".to_owned())
            .spawn(move || lookout.run())
            .map_err(Error::io("start a thread to watch", database.path()))?;
        Ok(Watcher { channel, thread: Some(thread) })
    }
}

impl Watcher {
    /// The next event, or `None` if there is none within `timeout`.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Event>> {
        let queue = lock(&self.channel.queue);
        let waited = (self.channel.filled).wait_timeout_while(queue, timeout, |q| q.is_empty());
        waited.unwrap_or_else(PoisonError::into_inner).0.pop()
    }
}

impl Iterator for Watcher {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Self::Item> {
        let queue = lock(&self.channel.queue);
        let waited = self.channel.filled.wait_while(queue, |q| q.is_empty());
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
        queue.pop().transpose()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.channel.closed.store(true, Ordering::Release);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            // The thread may hold the store's last handle, whose drop flushes.
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}

/// Wakes a handle's watchers when it commits, so that they need not wait for their next look.
#[derive(Default)]
pub(crate) struct Bell {
    listeners: Mutex<Vec<Thread>>,
}

impl Bell {
    pub fn ring(&self) {
        lock(&self.listeners).iter().for_each(Thread::unpark);
    }
}

#[derive(Default)]
struct Channel {
    queue: Mutex<Queue>,
    filled: Condvar,
    closed: AtomicBool,
}

#[derive(Default)]
struct Queue {
    error: Option<Error>,
    /// While this is set, `events` is empty.
    lagged: bool,
    events: VecDeque<Event>,
    bytes: usize,
}

impl Queue {
    fn is_empty(&self) -> bool {
        self.error.is_none() && !self.lagged && self.events.is_empty()
    }

    fn pop(&mut self) -> Result<Option<Event>> {
        if let Some(error) = self.error.take() {
            return Err(error);
        }
        if std::mem::take(&mut self.lagged) {
            return Ok(Some(Event::Lagged));
        }
        let event = self.events.pop_front();
        self.bytes -= event.as_ref().map_or(0, Event::bytes);
        Ok(event)
    }

    /// Returns whether there was room. If not, the watcher has lagged.
    fn push(&mut self, event: Event) -> bool {
        if self.bytes >= QUEUE_BYTES {
            self.lag(None);
            return false;
        }
        self.bytes += event.bytes();
        self.events.push_back(event);
        true
    }

    fn lag(&mut self, error: Option<Error>) {
        *self = Self { error, lagged: true, ..Self::default() };
    }
}

/// The thread's side of a watcher.
struct Lookout {
    tree: Tree,
    span: Span<'static>,
    seen: (rangekv_tree::CommitNo, rangekv_tree::Tree),
    channel: Arc<Channel>,
}

impl Lookout {
    fn run(mut self) {
        let shared = self.tree.shared.clone();
        let me = thread::current();
        lock(&shared.bell.listeners).push(me.clone());
        while !self.is_closed() {
            if let Err(error) = self.look() {
                lock(&self.channel.queue).lag(Some(error));
                self.channel.filled.notify_one();
            }
            thread::park_timeout(POLL_INTERVAL);
        }
        lock(&shared.bell.listeners).retain(|listener| listener.id() != me.id());
    }

    fn is_closed(&self) -> bool {
        self.channel.closed.load(Ordering::Acquire)
    }

    fn look(&mut self) -> Result<()> {
        let database = &self.tree.shared.database;
        if database.latest_commit()? == self.seen.0 {
            return Ok(());
        }
        let commit = database.snapshot()?;
        let latest = (commit.commit(), commit.tree(self.tree.name())?);
        let (_, old) = std::mem::replace(&mut self.seen, latest);
        // The application has yet to learn that it lagged, and will then read this commit or a
        // later one.
        if lock(&self.channel.queue).lagged {
            return Ok(());
        }
        self.report_changes(&old, &self.seen.1)
    }

    fn report_changes(&self, old: &rangekv_tree::Tree, new: &rangekv_tree::Tree) -> Result<()> {
        for key in new.changes_since(old, &self.span.from, self.span.to.as_deref()) {
            if self.is_closed() {
                break;
            }
            // Copies, so that an event does not keep a whole page in memory.
            let key = Bytes::from(&*key?);
            let event = match new.get(&key)?.map(|stored| stored.value) {
                Some(Some(value)) => Event::Insert { key, value: Bytes::from(&*value) },
                // The application may have read a value that came and went between our two looks.
                Some(None) => Event::Remove { key },
                None if old.stamp(&key)?.is_some_and(|(_, live)| live) => Event::Remove { key },
                None => continue,
            };
            let had_room = lock(&self.channel.queue).push(event);
            self.channel.filled.notify_one();
            if !had_room {
                break;
            }
        }
        Ok(())
    }
}

/// None of the application's code runs under these locks, so a poisoned one is still consistent.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
