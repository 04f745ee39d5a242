//! Telling an application of committed changes.
//!
//! One thread serves all watchers of a handle. It compares the latest commit with the one that it
//! saw last, skipping the subtrees that they share. It never waits for the application: when a
//! watcher's queue is full it drops the events and says so. So memory is bounded, only a recent
//! commit is pinned, and writers do nothing for watchers but ring the signal.

mod audience;
mod queue;
mod thread;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::Stream;
use rangekv_tree::Database;

use self::audience::Audience;
pub use self::queue::Event;
use self::queue::EventQueue;
use self::thread::NewWatcher;
pub(crate) use self::thread::WatchThread;
use super::cursor::ChangeCursor;
use crate::error::Result;
use crate::store::tree::Tree;

/// The changes under a prefix, from [`Tree::watch_prefix`]. As an
/// iterator it waits for each event and never ends. After an error it goes on with
/// [`Event::Lagged`].
///
/// It keeps the store open until it is dropped. In a child of `fork`, it gives an error and ends.
#[must_use]
pub struct Watcher {
    queue: Arc<EventQueue>,
    /// `None` once a child of `fork` has let go of it.
    thread: Option<Arc<WatchThread>>,
    database: Database,
}

impl Tree {
    /// Watches the keys that start with `prefix` for changes committed from now on, by any
    /// thread, process or sync.
    ///
    /// Events tell how the keys' state has changed, not each write: of several quick writes to a
    /// key only the last may be seen. To keep derived data fresh, start the watcher, read the
    /// keys, and then apply each event. A key that comes and goes quickly and leaves no tombstone,
    /// as in a local tree, may have no event at all, even if that read saw it.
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
        let (database, queue) = (self.shared.database.clone(), Arc::default());
        let since = ChangeCursor::latest(&database)?;
        let thread = WatchThread::of(&self.shared, &since)?;
        let tree = (self.catalog, self.name().to_vec());
        thread.add(NewWatcher { since, tree, audience: Audience::of(prefix.as_ref(), &queue) });
        Ok(Watcher { queue, thread: Some(thread), database })
    }
}

impl Watcher {
    /// The next event, or `None` if there is none within `timeout`.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Event>> {
        self.check_process()?;
        self.queue.pop_within(timeout).transpose()
    }

    /// The same events as a [`Stream`], to be awaited under any runtime or none.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> rangekv::Result<()> {
    /// use futures_core::Stream;
    ///
    /// let store = rangekv::Store::temporary()?;
    /// let mut events = std::pin::pin!(store.watch_prefix("config/")?.into_stream());
    /// store.remove("config/colour")?;
    /// // With a `StreamExt` in scope, this is `events.next().await`.
    /// let event = std::future::poll_fn(|context| events.as_mut().poll_next(context)).await;
    /// assert!(matches!(event.transpose()?, Some(rangekv::Event::Remove { .. })));
    /// # Ok(()) }
    /// ```
    // Were the watcher itself a stream, `watcher.next()` would be ambiguous beside a `StreamExt`.
    pub fn into_stream(self) -> impl Stream<Item = Result<Event>> + Send + Sync + Unpin {
        Events(self)
    }

    /// A child of `fork` has neither the thread, nor a queue that is sure to be unlocked.
    fn check_process(&mut self) -> Result<()> {
        let checked = self.database.check_process();
        Ok(checked.inspect_err(|_| std::mem::forget((self.thread.take(), self.queue.clone())))?)
    }
}

impl Iterator for Watcher {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Self::Item> {
        self.thread.as_ref()?;
        self.next_timeout(Duration::MAX).transpose()
    }
}

struct Events(Watcher);

impl Stream for Events {
    type Item = Result<Event>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.0.thread.is_none() {
            return Poll::Ready(None);
        }
        self.0.check_process()?;
        self.0.queue.poll(context.waker()).map(Some)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if self.check_process().is_ok() {
            self.queue.close();
            self.thread.iter().for_each(|thread| thread.note_dropped_watcher());
        }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
