//! Creating and opening a file, and the handle to it.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cipher::{DataKey, Key};
use crate::commit::{Format, Front, Header, Slot, empty};
use crate::disk::{dangling_link, scratch_file};
use crate::file::{Pager, StoreFile};
use crate::handle::{Reach, Request, Seen, Shared, Turn};
use crate::log::Skim;
use crate::read::{find_listing, get_under};
use crate::transaction::empty_log_on_closing;
use crate::{
    Catalog, CommitNo, Config, DiskFile, Error, MAX_LABEL_BYTES, Monoid, PAGE_BYTES, Result,
    Snapshot, Stored, Transaction, Warning,
};

/// Finds the monoid for the [descriptor](Monoid::descriptor) in a file's header.
pub(crate) type MonoidFor<'a> = &'a dyn Fn(&[u8]) -> Option<Arc<dyn Monoid>>;

/// An open file of named trees. Clones share one cache.
///
/// Any number of handles, in any processes, may have one file open. They take turns to write.
/// A child of `fork` must open the file anew: what it inherits fails with [`Error::Inherited`].
#[derive(Clone)]
pub struct Database(
    pub(crate) Arc<Shared>,
    #[expect(dead_code, reason = "it is only dropped")] Option<Arc<Closer>>,
);

/// Empties the log when the last clone of a handle goes, if no other writer has the file open.
struct Closer(Arc<Shared>);

impl Drop for Closer {
    fn drop(&mut self) {
        if let Err(error) = empty_log_on_closing(&self.0) {
            tracing::debug!(%error, "closed with writes in the log");
        }
    }
}

impl Database {
    /// Creates an empty database where there is no file. It appears whole or not at all.
    pub fn create(path: &Path, config: &Config, monoid: Arc<dyn Monoid>) -> Result<Self> {
        let database = Self::draft(path, config, monoid)?;
        database.publish()?;
        warn_of_file_system(&database.0.pager.file, config)?;
        Ok(Self::lasting(database.0))
    }

    /// A handle to a file that will be opened again.
    fn lasting(shared: Arc<Shared>) -> Self {
        let closer = (!shared.config.read_only).then(|| Arc::new(Closer(Arc::clone(&shared))));
        Self(shared, closer)
    }

    /// Makes a database in the empty file at `path`, unless another process is first, and opens it.
    #[doc(hidden)]
    pub fn create_in_empty(
        path: &Path,
        config: &Config,
        monoid: &dyn Monoid,
        monoid_for: MonoidFor<'_>,
    ) -> Result<Self> {
        let (image, _) = new_image(path, config, monoid, CommitNo(1))?;
        let file = open_file(path, &mut config.clone())?;
        let filled = empty::fill(&file, &image, config.lock_timeout);
        drop(file);
        match filled {
            Ok(()) | Err(Error::Exists { .. }) => Self::open(path, config, monoid_for),
            Err(error) => Err(error),
        }
    }

    /// Opens a database, and recovers it if its last writer crashed. A file that cannot be written,
    /// or not without features of a later release, is opened for reading.
    /// `monoid_for` gets the [descriptor](Monoid::descriptor) that the
    /// database was created with.
    pub fn open(path: &Path, config: &Config, monoid_for: MonoidFor<'_>) -> Result<Self> {
        let mut config = config.clone();
        let mut file = open_file(path, &mut config)?;
        if empty::is_empty(&file)? {
            return Err(Error::NotAStore { path: path.into(), empty: true });
        }
        let header = Header::read(&file)?;
        file.lacks_to_write = header.features.to_write;
        config.read_only |= file.lacks_to_write != 0;
        // Before recovery, since such a file system may be why the file looks damaged.
        warn_of_file_system(&file, &config)?;
        let shared = Shared::open(pager_for(file, &header, &config, monoid_for)?, config)?;
        shared.settle_key().map(|()| Self::lasting(shared))
    }

    /// Creates a database without a name in the directory for temporary files. It is never synced,
    /// and vanishes with its last handle or its process.
    pub fn temporary(config: &Config, monoid: Arc<dyn Monoid>) -> Result<Self> {
        let path = std::env::temp_dir().join("(temporary store)");
        Self::fill(scratch_file(&std::env::temp_dir()), &path, config, monoid, CommitNo(1))
    }

    /// A [temporary](Self::temporary) database with this one's monoid, and encrypted if this one is.
    /// It lies beside this one if it can, as the system's temporary folder may be memory.
    #[doc(hidden)]
    pub fn scratch(&self, cache_bytes: usize) -> Result<Self> {
        let config = Config { cache_bytes, key: self.key_for_copy()?, ..Config::default() };
        let folder = Path::new(".").join(self.path()).with_file_name("");
        let path = folder.join("(scratch store)");
        Self::fill(scratch_file(&folder), &path, &config, Arc::clone(self.monoid()), CommitNo(1))
    }

    /// An empty database that gets the name `path` when it is [published](Self::publish).
    pub(crate) fn draft(path: &Path, config: &Config, monoid: Arc<dyn Monoid>) -> Result<Self> {
        Self::fill(config.disk.draft(path), path, config, monoid, CommitNo(1))
    }

    /// A draft for a copy of `source`, in its format and under its key. Its commit numbers go on from
    /// there, so that all its pages are newer than any commit that the copied data may name.
    pub(crate) fn draft_after(source: &Snapshot, path: &Path, config: &Config) -> Result<Self> {
        let monoid = Arc::clone(&source.pager().monoid);
        let key = Header::key_for_copy(&source.pager().file)?;
        let config = Config { format: source.format(), key, ..config.clone() };
        Self::fill(config.disk.draft(path), path, &config, monoid, source.commit())
    }

    fn fill(
        file: io::Result<Box<dyn DiskFile>>,
        path: &Path,
        config: &Config,
        monoid: Arc<dyn Monoid>,
        first: CommitNo,
    ) -> Result<Self> {
        let (image, key) = new_image(path, config, &*monoid, first)?;
        let mut file = StoreFile::new(file.map_err(|error| not_created(path, error))?, path.into());
        file.key = key;
        // By the page, so that Linux caches them apart, and a commit dirties only those it writes.
        for (page, offset) in image.chunks(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES)) {
            file.write_stored(page, offset)?;
        }
        Ok(Self(Shared::open(Pager::new(file, monoid, config.cache_bytes), config.clone())?, None))
    }

    pub(crate) fn publish(&self) -> Result<()> {
        self.0.publish(|error| not_created(self.path(), error))
    }

    /// The path that the database was opened with.
    pub fn path(&self) -> &Path {
        &self.0.pager.file.path
    }

    /// The monoid of the labels.
    pub fn monoid(&self) -> &Arc<dyn Monoid> {
        &self.0.pager.monoid
    }

    /// Whether writing is refused.
    pub fn is_read_only(&self) -> bool {
        self.0.config.read_only
    }

    /// Whether the file is encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.0.pager.file.key.is_some()
    }

    /// Makes `key` the only one that opens the encrypted file, durably. It writes only the headers,
    /// and open handles go on. If it is cut short, the old key still opens the file, or the new one does.
    /// Returns `false` if it had that key already. Fails with [`Error::WrongKey`] if another handle has
    /// changed the key since this one was opened.
    pub fn rekey(&self, key: &Key) -> Result<bool> {
        self.0.rekey(key)
    }

    /// For [`Config::key`]. A file that is made with it opens with the key that opens this one now.
    #[doc(hidden)]
    pub fn key_for_copy(&self) -> Result<Option<Key>> {
        Header::key_for_copy(&self.0.pager.file)
    }

    /// Fails with [`Error::Inherited`] in a child of the process that opened the database.
    /// It makes no system call.
    #[inline]
    pub fn check_process(&self) -> Result<()> {
        self.0.pager.file.check_process()
    }

    /// Whether this thread has a transaction open on this handle.
    pub fn is_writing_on_this_thread(&self) -> bool {
        self.check_process().is_ok() && self.0.turns.are_ours()
    }

    /// Fails with [`Error::Moved`] if the path no longer leads to the open file. Each commit and
    /// flush checks this, but reads do not. It costs one system call.
    pub fn check_in_place(&self) -> Result<()> {
        self.0.pager.file.check_in_place()
    }

    /// Fails if the file has moved or has lost its header, or if a failed sync has ended this handle's
    /// writes.
    #[doc(hidden)]
    pub fn check_health(&self) -> Result<()> {
        self.0.pager.file.check_not_poisoned()?;
        self.check_in_place()?;
        Header::read(&self.0.pager.file).map(drop)
    }

    /// Gives [`Config::on_warning`] a [`Warning::StaleClients`].
    #[doc(hidden)]
    pub fn warn_of_stale_clients(&self, clients: Vec<String>) {
        (self.0.config.on_warning)(&Warning::StaleClients { path: self.path().into(), clients });
    }

    /// Gives [`Config::on_warning`] a [`Warning::NeedsUpgrade`].
    #[doc(hidden)]
    pub fn warn_of_old_format(&self, problem: &'static str) {
        (self.0.config.on_warning)(&Warning::NeedsUpgrade { path: self.path().into(), problem });
    }

    /// The length of the file, free pages included.
    pub fn file_bytes(&self) -> Result<u64> {
        self.0.pager.file.size()
    }

    /// How many pages of trees and values this handle has read from the file.
    pub fn pages_read(&self) -> u64 {
        self.0.pager.pages_read()
    }

    /// The latest commit of any process. It costs one small read unless that is new, so it can be polled.
    pub fn latest_commit(&self) -> Result<CommitNo> {
        Ok(self.0.head()?.number())
    }

    /// All trees as of the latest commit.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot(Arc::new(self.0.pin()?)))
    }

    /// One entry as of the latest commit. Cheaper than a snapshot for a single read.
    pub fn get(&self, tree: &[u8], key: &[u8]) -> Result<Option<Stored>> {
        self.get_in(Catalog::Main, tree, key)
    }

    /// [`get`](Self::get), from a tree of any catalog.
    pub fn get_in(&self, catalog: Catalog, tree: &[u8], key: &[u8]) -> Result<Option<Stored>> {
        let pager = &self.0.pager;
        pager.file.check_process()?;
        let seen = self.0.latest.key_seen_in(&pager.file, (catalog, tree), key);
        let found = match seen.map_or_else(|| self.look_for(catalog, tree, key), Ok) {
            Ok(Seen::Under(top)) => get_under(pager, top, key),
            Ok(Seen::Logged(write)) => Ok(Stored::logged(&write)),
            Err(error) => Err(error),
        };
        match found {
            // Without a pin, a writer may reuse a page under us. Its checksum then says so, and the
            // second try tells that from damage.
            Err(Error::Corrupt { .. }) => self.snapshot()?.tree_in(catalog, tree)?.get(key),
            found => found,
        }
    }

    #[inline(never)]
    fn look_for(&self, catalog: Catalog, tree: &[u8], key: &[u8]) -> Result<Seen> {
        let (pager, mut skim) = (&self.0.pager, Skim { tree: (catalog, tree), key, found: None });
        let reach = self.0.reach()?;
        if let Reach::Unreplayed(Slot { commit, .. }, latest) = &reach
            && let Some(ring) = commit.ring
            && skim.run(pager, ring, commit.number, (*latest, commit.epoch()))?
        {
            let top = find_listing(pager, commit, catalog, tree)?.and_then(|it| it.root.top());
            return Ok(skim.found.map_or(Seen::Under(top), Seen::Logged));
        }
        let head = match reach {
            Reach::Replayed(head) => head,
            Reach::Unreplayed(..) => self.0.head()?,
        };
        let top =
            find_listing(&self.0.pager, &head.commit, catalog, tree)?.and_then(|it| it.root.top());
        self.0.latest.note_top(&head, catalog, tree, top);
        Ok(Seen::of(&head, (catalog, tree), key, top))
    }

    /// Whether a tree [exists](crate::Tree::exists) as of the latest commit. Cheaper than a snapshot.
    #[doc(hidden)]
    pub fn has_tree(&self, catalog: Catalog, tree: &[u8]) -> Result<bool> {
        // No tree comes or goes by the log.
        if let Reach::Unreplayed(slot, _) = self.0.reach()?
            && let Ok(listing) = find_listing(&self.0.pager, &slot.commit, catalog, tree)
        {
            return Ok(listing.is_some());
        }
        Ok(self.snapshot()?.tree_in(catalog, tree)?.exists())
    }

    /// Begins a transaction, waiting up to [`Config::lock_timeout`] for the writers before it.
    pub fn write(&self) -> Result<Transaction> {
        let request = Request { may_go_on: true, ..Request::within(self.0.config.lock_timeout) };
        Transaction::begin(self.0.turn(request)?)
    }

    /// Begins a transaction after all that wait for one, or fails with [`Error::Busy`] after `timeout`.
    pub fn write_within(&self, timeout: Duration) -> Result<Transaction> {
        Transaction::begin(self.0.turn(Request::within(timeout))?)
    }

    /// Waits for the writer's turn until [`Config::lock_timeout`] after `asked`.
    #[doc(hidden)]
    pub fn hold_turn(&self, asked: Instant) -> Result<HeldTurn> {
        let request = Request { asked, timeout: self.0.config.lock_timeout, may_go_on: false };
        self.0.turn(request).map(HeldTurn)
    }

    /// Makes all [deferred](Config::deferred) commits durable. Closing the database tries this too.
    pub fn flush(&self) -> Result<()> {
        let flushed = self.flush_within(self.0.config.lock_timeout);
        if let Err(Error::Busy { .. }) = flushed {
            // This is all that closing could do next, and closing cannot report a failure.
            self.0.pager.file.sync()?;
        }
        flushed
    }

    /// [`flush`](Self::flush), which fails with [`Error::Busy`] after `timeout`.
    #[doc(hidden)]
    pub fn flush_within(&self, timeout: Duration) -> Result<()> {
        self.0.flush(timeout)
    }
}

/// The writer's turn, for transactions one after another with no other writer between them.
#[doc(hidden)]
pub struct HeldTurn(Rc<Turn>);

impl HeldTurn {
    /// The transaction before this one must have ended.
    pub fn begin(&self) -> Result<Transaction> {
        assert_eq!(Rc::strong_count(&self.0), 1, "two transactions in one turn");
        Transaction::begin(Rc::clone(&self.0))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("path", &self.path()).finish_non_exhaustive()
    }
}

/// Only warns, since one writer on one mount is safe, and nothing can tell that it is alone.
fn warn_of_file_system(file: &StoreFile, config: &Config) -> Result<()> {
    if !config.read_only
        && let Some(kind) = file.raw()?.unsafe_file_system()
    {
        (config.on_warning)(&Warning::UnsafeFileSystem { path: file.path.clone(), kind });
    }
    Ok(())
}

/// The stored bytes of a new file, and its data key.
fn new_image(
    path: &Path,
    config: &Config,
    monoid: &dyn Monoid,
    first: CommitNo,
) -> Result<(Vec<u8>, Option<DataKey>)> {
    let format = Format::wanted(config, path)?;
    let key = config.key.as_ref().map(Key::for_new_file).transpose();
    let key =
        key.map_err(|source| Error::Io { path: path.into(), action: "make a key for", source })?;
    Ok((Front::image(monoid, format, key.as_ref(), first)?, key))
}

fn not_created(path: &Path, source: io::Error) -> Error {
    match source.kind() {
        ErrorKind::AlreadyExists => {
            Error::Exists { path: path.into(), link_to: dangling_link(path) }
        }
        _ => Error::Io { path: path.into(), action: "create", source },
    }
}

/// Sets `config.read_only` if the file cannot be opened for writing.
pub(crate) fn open_file(path: &Path, config: &mut Config) -> Result<StoreFile> {
    match config.disk.open(path, !config.read_only) {
        Ok(file) => Ok(StoreFile::new(file, path.into())),
        Err(error) => match error.kind() {
            ErrorKind::NotFound => {
                Err(Error::Missing { path: path.into(), link_to: dangling_link(path) })
            }
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem if !config.read_only => {
                config.read_only = true;
                let mut file = open_file(path, config)?;
                file.unwritable = Some(error.kind());
                Ok(file)
            }
            _ => Err(Error::Io { path: path.into(), action: "open", source: error }),
        },
    }
}

pub(crate) fn pager_for(
    mut file: StoreFile,
    header: &Header,
    config: &Config,
    monoid_for: MonoidFor<'_>,
) -> Result<Pager> {
    match monoid_for(&header.unlock(&mut file, config.key.as_ref())?) {
        Some(monoid) if monoid.width() == header.width && header.width <= MAX_LABEL_BYTES => {
            Ok(Pager::new(file, monoid, config.cache_bytes))
        }
        _ => Err(Error::UnknownMonoid { path: file.path }),
    }
}
