//! The settings of a handle.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::{Disk, OsDisk};

/// How one handle uses its file. None of it is stored.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The file system. By default, [`OsDisk`].
    pub disk: Arc<dyn Disk>,
    /// The memory for cached pages; by default 256 MiB, or 64 MiB on a 32-bit system. A transaction
    /// may take a quarter as much again, up to 64 MiB, for its pending writes.
    pub cache_bytes: usize,
    /// Never write to the file.
    pub read_only: bool,
    /// Commit without a sync. A power cut may then lose the commits since the last
    /// [`flush`](crate::Database::flush), latest first. A killed process loses none.
    pub deferred: bool,
    /// How long to wait for another writer; by default 60 seconds.
    pub lock_timeout: Duration,
}

impl Default for Config {
    fn default() -> Self {
        let (disk, lock_timeout) = (Arc::new(OsDisk), Duration::from_secs(60));
        let cache_bytes = if usize::BITS < 64 { 64 << 20 } else { 256 << 20 };
        Self { disk, cache_bytes, read_only: false, deferred: false, lock_timeout }
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("cache_bytes", &self.cache_bytes)
            .field("read_only", &self.read_only)
            .field("deferred", &self.deferred)
            .field("lock_timeout", &self.lock_timeout)
            .finish_non_exhaustive()
    }
}
