//! The settings of a handle, and the warnings that it gives.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::{Disk, Key, OsDisk};

/// How one handle uses its file. Only the format and the encryption are stored.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The file system. By default, [`OsDisk`].
    pub disk: Arc<dyn Disk>,
    /// The memory for cached pages; by default 256 MiB, or 64 MiB on a 32-bit system. A transaction
    /// may take a quarter as much again, up to 64 MiB, for its pending writes, and so may the log.
    pub cache_bytes: usize,
    /// The format of a new file: 1, 2 or, by default, 3. An existing file keeps its own.
    pub format: u32,
    /// The key of an encrypted file. A new file is encrypted if there is one, and a plain one is refused.
    pub key: Option<Key>,
    /// Never write to the file.
    pub read_only: bool,
    /// Commit without a sync. A power cut may then lose the commits since the last
    /// [`flush`](crate::Database::flush), latest first. A killed process loses none.
    pub deferred: bool,
    /// How long to wait for another writer; by default 60 seconds.
    pub lock_timeout: Duration,
    /// Whether a busy reader may set a handler for `SIGBUS`, and map a part of the file, to spare
    /// a system call in each read. On by default. Only Linux does so.
    pub sigbus_handler: bool,
    /// Gets each warning. By default it is logged.
    pub on_warning: Arc<dyn Fn(&Warning) + Send + Sync>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            disk: Arc::new(OsDisk),
            cache_bytes: if usize::BITS < 64 { 64 << 20 } else { 256 << 20 },
            format: 3,
            key: None,
            read_only: false,
            deferred: false,
            lock_timeout: Duration::from_secs(60),
            sigbus_handler: true,
            on_warning: Arc::new(|warning| tracing::warn!("{warning}")),
        }
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("cache_bytes", &self.cache_bytes)
            .field("format", &self.format)
            .field("key", &self.key)
            .field("read_only", &self.read_only)
            .field("deferred", &self.deferred)
            .field("lock_timeout", &self.lock_timeout)
            .field("sigbus_handler", &self.sigbus_handler)
            .finish_non_exhaustive()
    }
}

/// A danger or a loss that does not keep a store from opening, but that its user should hear of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The store was opened for writing on a file system whose users may not see each other's
    /// locks and writes.
    #[non_exhaustive]
    UnsafeFileSystem {
        /// The store's file.
        path: PathBuf,
        /// Its kind in words, such as "NFS" or "a FUSE mount".
        kind: &'static str,
    },
    /// Deferred commits are not whole in the file, so it opened as of its last flush. Opening it
    /// for writing removes their last trace, and so is the last to give this warning.
    #[non_exhaustive]
    CommitsDropped {
        /// The store's file.
        path: PathBuf,
        /// How many, at least.
        commits: u64,
    },
    /// The store's format is too old for what was done to be safe.
    #[non_exhaustive]
    NeedsUpgrade {
        /// The store's file.
        path: PathBuf,
        /// What may go wrong.
        problem: &'static str,
    },
    /// A change of the store's key was cut short, so that both the old and the new key opened it.
    #[non_exhaustive]
    RekeyCutShort {
        /// The store's file.
        path: PathBuf,
        /// Whether the key that was given is now the only one. Opening for writing makes it so.
        is_settled: bool,
    },
    /// A hub has purged up to a time since which some of its clients have not synced.
    #[non_exhaustive]
    StaleClients {
        /// The store's file.
        path: PathBuf,
        /// Their names.
        clients: Vec<String>,
    },
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnsafeFileSystem { path, kind } => write!(
                f,
                "{} is on {kind}, where locks and writes may not reach its other users: if it is \
                 also written from another machine or by another mount, acknowledged commits can \
                 be lost in silence; keep it on a local disk, and sync a replica",
                path.display()
            ),
            Self::CommitsDropped { path, commits } => write!(
                f,
                "unsynced commits were dropped from {} (at least {commits}), so it is as of its \
                 last flush: the power failed, or it was copied while it was written; copy a \
                 store that is in use with `backup`",
                path.display()
            ),
            Self::NeedsUpgrade { path, problem } => {
                write!(f, "{}: {problem}; `rangekv upgrade` mends that", path.display())
            }
            Self::RekeyCutShort { path, is_settled } => write!(
                f,
                "a change of the key of {} was cut short, and {}",
                path.display(),
                match is_settled {
                    true => "the key that was just given is now its only one",
                    false => "both keys open it; keep both, and run `rangekv rekey` again",
                }
            ),
            Self::StaleClients { path, clients } => {
                const MAX_NAMED: usize = 20;
                let named =
                    Vec::from_iter(clients.iter().take(MAX_NAMED).map(|it| format!("\"{it}\"")));
                write!(
                    f,
                    "{}: not synced since the time of this purge: {}",
                    path.display(),
                    named.join(", ")
                )?;
                if clients.len() > MAX_NAMED {
                    write!(f, " and {} more", clients.len() - MAX_NAMED)?;
                }
                f.write_str(
                    "; such a client may have missed deletes, and its older records will be held back \
                     as late; `rangekv clients` tells when each last synced",
                )
            }
        }
    }
}
