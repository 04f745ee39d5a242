//! The settings with which a store is made or opened.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rangekv_tree::{Config, Database, Disk, Error as StorageError, Warning};

use crate::error::{Error, Result};
use crate::record::{MAX_MERGE_NAME_BYTES, Merge, MergeError, Scheme, WallClock};
use crate::secret::EncryptionKey;

/// When a commit reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Before the commit returns.
    #[default]
    Durable,
    /// By the next [`flush`](crate::Store::flush), or when the last handle is dropped. A power cut may
    /// lose the commits since then, and never the store.
    Deferred,
}

/// Opens a store with other settings than those of [`Store::open`](crate::Store::open).
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// use rangekv::{Durability, Options, Scheme};
///
/// let store = Options::new()
///     .cache_bytes(32 << 20)
///     .durability(Durability::Deferred)
///     .scheme(Scheme::xor().with_secret("use random bytes here")?)
///     .temporary()?; // or .open("a.rkv")
/// store.insert("key", "value")?;
/// store.flush()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    create: bool,
    create_new: bool,
    pub(crate) scheme: Option<Scheme>,
    pub(crate) config: Config,
    pub(crate) wall_clock: WallClock,
    pub(crate) max_clock_skew: Duration,
    /// By the name of the tree.
    pub(crate) merges: BTreeMap<Vec<u8>, Merge>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create: true,
            create_new: false,
            scheme: None,
            config: Config::default(),
            wall_clock: WallClock::default(),
            max_clock_skew: Duration::from_secs(60 * 60),
            merges: BTreeMap::new(),
        }
    }
}

impl Options {
    /// The settings of [`Store::open`](crate::Store::open).
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to make the store if it is missing. On by default. An empty file counts as missing,
    /// and keeps its owner and mode.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Whether to make the store, and fail if the path exists. Off by default.
    pub fn create_new(mut self, create_new: bool) -> Self {
        self.create_new = create_new;
        self
    }

    /// Whether to refuse all writes, and so never make a store. Off by default; a store on
    /// read-only media opens for reading even so.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.config.read_only = read_only;
        self
    }

    /// The most memory to keep pages in. The default is 256 MiB, or 64 MiB on a 32-bit system.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.config.cache_bytes = bytes;
        self
    }

    /// When commits reach the disk. The default is [`Durability::Durable`].
    pub fn durability(mut self, durability: Durability) -> Self {
        self.config.deferred = durability == Durability::Deferred;
        self
    }

    /// How long a write waits for its turn before it fails. The default is 60 seconds.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.config.lock_timeout = timeout;
        self
    }

    /// Calls `callback` with each [`Warning`], on the thread that opens or verifies the store.
    /// Without this, warnings are logged through `tracing`.
    ///
    /// ```
    /// let options = rangekv::Options::new().on_warning(|warning| eprintln!("warning: {warning}"));
    /// ```
    pub fn on_warning(mut self, callback: impl Fn(&Warning) + Send + Sync + 'static) -> Self {
        self.config.on_warning = Arc::new(callback);
        self
    }

    /// Whether the handle may set a handler for `SIGBUS`. On by default.
    ///
    /// On Linux, a handle that is read a lot maps a part of its file, which spares a system call in
    /// each read. The handler covers that mapping if the file is cut short. It stays for the life
    /// of the process, and so a shared library that has set it is not unloaded by `dlclose`.
    pub fn sigbus_handler(mut self, allowed: bool) -> Self {
        self.config.sigbus_handler = allowed;
        self
    }

    /// The scheme of a new store, and the one that an existing store must have. Without this, a
    /// new store gets [`Scheme::xor`] and an existing one may have any.
    pub fn scheme(mut self, scheme: Scheme) -> Self {
        self.scheme = Some(scheme);
        self
    }

    /// The file format of a new store: 1, 2 or, by default, 3. Release 0.1 opens only format 1, and
    /// release 0.2 also format 2. An existing store keeps its format until it is
    /// [upgraded](crate::Store::upgrade).
    pub fn format(mut self, format: u32) -> Self {
        self.config.format = format;
        self
    }

    /// The key of an encrypted store. A new store is encrypted with it, and needs format 3. An
    /// existing one must have this key, so a plain one is refused.
    ///
    /// Without its key a store is lost. Replicas sync whatever keys they have, or none.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let directory = tempfile::tempdir()?;
    /// # let (key_file, path) = (directory.path().join("store.key"), directory.path().join("a.rkv"));
    /// use rangekv::{EncryptionKey, Options, Secret, Store};
    ///
    /// Secret::generate()?.write_new(&key_file)?; // as `rangekv keygen` does
    /// let key = EncryptionKey::read(&key_file)?; // or EncryptionKey::new(bytes)
    /// Options::new().encryption_key(&key).open(&path)?.insert("pin", "1234")?;
    /// assert!(Store::open(&path).is_err());
    /// # Ok(()) }
    /// ```
    pub fn encryption_key(mut self, key: &EncryptionKey) -> Self {
        self.config.key = Some(key.0.clone());
        self
    }

    /// Replaces the system's wall clock, for tests.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.wall_clock = WallClock(Arc::new(now));
        self
    }

    /// How far ahead of the wall clock a peer's record may be. One that is further ahead is held
    /// back. The default is one hour.
    pub fn max_clock_skew(mut self, skew: Duration) -> Self {
        self.max_clock_skew = skew;
        self
    }

    /// Makes `tree` combine the values of a key with `function(key, one, other)`, in place of
    /// letting the last writer win. Inserts merge with the value that is there, and so do syncs.
    ///
    /// The function must be commutative, associative and idempotent for any bytes, and the same
    /// on every replica. A delete beats every concurrent update of the value that it deletes.
    ///
    /// The store remembers `name`. It can be set only while the tree is empty, and never changed.
    /// A handle opened without the function can read and delete in the tree, but cannot insert
    /// into it or sync it.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Options::new()
    ///     .merge("best", "max", |_key, one, other| one.max(other).to_vec())
    ///     .temporary()?;
    /// let best = store.open_tree("best")?;
    /// best.insert("score", [7])?;
    /// best.insert("score", [3])?;
    /// assert_eq!(best.get("score")?.as_deref(), Some(&[7][..]));
    /// # Ok(()) }
    /// ```
    pub fn merge(
        self,
        tree: impl AsRef<[u8]>,
        name: impl Into<String>,
        function: impl Fn(&[u8], &[u8], &[u8]) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        self.try_merge(tree, name, move |key, one, other| Ok(function(key, one, other)))
    }

    /// [`merge`](Self::merge), with a function that may fail, as one in another language can. The write
    /// or the sync then fails with [`Error::MergeFailed`].
    #[doc(hidden)]
    pub fn try_merge(
        mut self,
        tree: impl AsRef<[u8]>,
        name: impl Into<String>,
        function: impl Fn(&[u8], &[u8], &[u8]) -> Result<Vec<u8>, MergeError> + Send + Sync + 'static,
    ) -> Self {
        let merge = Merge { name: name.into(), function: Arc::new(function) };
        self.merges.insert(tree.as_ref().to_vec(), merge);
        self
    }

    /// Replaces the file system, so that tests can lose, tear and fail writes.
    #[doc(hidden)]
    pub fn disk(mut self, disk: Arc<dyn Disk>) -> Self {
        self.config.disk = disk;
        self
    }

    pub(super) fn open_database(&self, path: &Path) -> Result<Database, StorageError> {
        let open = || Database::open(path, &self.config, &Scheme::monoid_for);
        let monoid = self.scheme.clone().unwrap_or_default().monoid();
        let create = || Database::create(path, &self.config, Arc::clone(&monoid));
        if self.config.read_only {
            return open();
        }
        if self.create_new {
            return create();
        }
        match open() {
            Err(StorageError::Missing { .. }) if self.create => match create() {
                // Another process made it first.
                Err(StorageError::Exists { .. }) => open(),
                created => created,
            },
            Err(StorageError::NotAStore { empty: true, .. }) if self.create => {
                Database::create_in_empty(path, &self.config, &*monoid, &Scheme::monoid_for)
            }
            opened => opened,
        }
    }

    /// The scheme of a database opened with these options, if it is the one that they ask for.
    pub(crate) fn scheme_of(&self, database: &Database) -> Result<Scheme> {
        // The monoid is one of ours, so its descriptor always decodes.
        let found = Scheme::from_descriptor(&database.monoid().descriptor()).unwrap_or_default();
        match &self.scheme {
            Some(wanted) if *wanted != found => Err(Error::WrongScheme {
                path: database.path().to_owned(),
                found: found.name(),
                wanted: wanted.name(),
            }),
            _ => Ok(found),
        }
    }

    pub(super) fn check_merge_names(&self) -> Result<()> {
        let mut lengths = self.merges.values().map(|merge| merge.name.len());
        match lengths.find(|bytes| !(1..=MAX_MERGE_NAME_BYTES).contains(bytes)) {
            Some(bytes) => Err(Error::MergeName { bytes }),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("create", &self.create)
            .field("create_new", &self.create_new)
            .field("format", &self.config.format)
            .field("encrypted", &self.config.key.is_some())
            .field("read_only", &self.config.read_only)
            .field("cache_bytes", &self.config.cache_bytes)
            .field("deferred", &self.config.deferred)
            .field("lock_timeout", &self.config.lock_timeout)
            .field("sigbus_handler", &self.config.sigbus_handler)
            .field("scheme", &self.scheme)
            .field("max_clock_skew", &self.max_clock_skew)
            .finish_non_exhaustive()
    }
}
