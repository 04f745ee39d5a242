//! The flag that stops work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::error::{Result, SyncError};

/// The longest that anything waits before it looks at the clock and for a cancellation.
pub(crate) const TICK: Duration = Duration::from_millis(50);

/// Stops a sync or a server from another thread. Clones share one flag.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>, Option<Arc<Cancel>>);

impl Cancel {
    /// A flag that is not yet set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes every sync that was given this flag fail with
    /// [`SyncError::Cancelled`](crate::SyncError::Cancelled). It cannot be undone.
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Whether [`cancel`](Self::cancel) has been called.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed) || self.1.as_ref().is_some_and(|it| it.is_cancelled())
    }

    /// Pauses, unless the flag is set meanwhile.
    #[doc(hidden)]
    pub fn sleep(&self, pause: Duration) -> Result<()> {
        let started = Instant::now();
        while let Some(rest) = pause.checked_sub(started.elapsed()) {
            self.check()?;
            std::thread::sleep(rest.min(TICK));
        }
        Ok(())
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(SyncError::Cancelled.into()) } else { Ok(()) }
    }

    /// A flag that is set along with this one, and also by itself.
    pub(crate) fn child(&self) -> Self {
        Self(Arc::default(), Some(Arc::new(self.clone())))
    }
}

/// Cancels when the flag is set, which is all that a signal handler can do.
impl From<Arc<AtomicBool>> for Cancel {
    fn from(flag: Arc<AtomicBool>) -> Self {
        Self(flag, None)
    }
}
