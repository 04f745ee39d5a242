//! A store's path and options, with this process's handle to it, and the calls on a whole store.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};
use rangekv::{Durability, Options, Scheme, StorageError, Store, Version, Warning};

use crate::callback::{refuse_in_a_callback, with_merges};
use crate::error::{BusyError, ClosedError, Result};
use crate::held::{Detached, Held, Owner, PerProcess, lock};
use crate::key::Key;
use crate::report::{self, DamageRow, Fields, PurgeRow};
use crate::wait::interruptibly;

/// How long `close` waits to flush. A flush that gives up has still synced the file.
const FLUSH_WAIT: Duration = Duration::from_millis(250);

thread_local! {
    /// The library's warnings, until Python takes them: `warnings.warn` may not run under Rust.
    static WARNINGS: RefCell<BTreeSet<String>> = const { RefCell::new(BTreeSet::new()) };
}

#[pyfunction]
pub fn take_warnings() -> Vec<String> {
    WARNINGS.take().into_iter().collect()
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct FileOptions {
    read_only: bool,
    durable: bool,
    cache_bytes: Option<usize>,
    lock_timeout: Option<Duration>,
    max_clock_skew: Option<Duration>,
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct File {
    #[pyo3(get)]
    path: PathBuf,
    /// For a pickle. Its `key` is the one that the store has now.
    #[pyo3(get)]
    given_options: Py<PyDict>,
    /// They make no store, and have no key and no merge functions.
    options: Options,
    durable: bool,
    closed: AtomicBool,
    /// These also come from the threads of syncs and followers. No one waits for the lock, since a
    /// child of fork may find it held.
    format_warnings: Arc<Mutex<BTreeSet<String>>>,
    store: Detached<PerProcess<Store>>,
    /// The latest transaction, and the thread that began it. It is locked only under the GIL.
    transaction: Mutex<Option<(Weak<Owner>, ThreadId)>>,
}

impl File {
    pub fn store(&self, py: Python<'_>) -> Result<Arc<Held<Store>>> {
        self.store.get(py).map_or_else(|| self.open_with(py, &self.options), Ok)
    }

    /// For a peer that is given by its path. It needs the same merge functions.
    pub fn peer_options(&self, py: Python<'_>) -> Result<Options> {
        self.merging(py, self.options.clone())
    }

    fn merging(&self, py: Python<'_>, options: Options) -> Result<Options> {
        match self.given_options.bind(py).get_item("merges")? {
            Some(merges) => Ok(with_merges(options, &merges)?),
            None => Ok(options),
        }
    }

    fn open_with(&self, py: Python<'_>, options: &Options) -> Result<Arc<Held<Store>>> {
        self.check()?;
        let key = self.given_options.bind(py).get_item("key")?.filter(|key| !key.is_none());
        let key = key.map(|key| key.cast_into::<Key>()).transpose().map_err(PyErr::from)?;
        let key = key.as_ref().map(Bound::get);
        let options = self.merging(py, options.clone())?;
        let (options, owner) = (with_key(py, options, key)?, Owner::new("store", []));
        let open = || match options.open(&self.path) {
            Err(error @ rangekv::Error::Storage(StorageError::WrongKey { .. })) => options
                .encryption_key(&key.and_then(Key::read_again).ok_or(error)?)
                .open(&self.path),
            opened => opened,
        };
        let opened = interruptibly(py, &owner, || owner.hold(open()?))?;
        self.check()?;
        Ok(self.store.keep(py, opened))
    }

    pub fn check(&self) -> Result<()> {
        match self.closed.load(Relaxed) {
            true => Err(ClosedError::new_err("the store is closed").into()),
            false => Ok(()),
        }
    }

    pub fn note_transaction(&self, _py: Python<'_>, owner: &Arc<Owner>) {
        *lock(&self.transaction) = Some((Arc::downgrade(owner), thread::current().id()));
    }

    /// A sync has a thread of its own, so the library cannot see that it would wait for its caller.
    pub fn refuse_own_transaction(&self, _py: Python<'_>) -> Result<()> {
        let is_ours = |(owner, thread): &(Weak<Owner>, ThreadId)| {
            *thread == thread::current().id()
                && owner.upgrade().is_some_and(|it| it.check().is_ok())
        };
        if lock(&self.transaction).as_ref().is_some_and(is_ours) {
            let message = "this thread has a transaction open; commit it before the sync";
            return Err(BusyError::new_err(message).into());
        }
        Ok(())
    }
}

fn with_key(py: Python<'_>, options: Options, key: Option<&Key>) -> Result<Options> {
    let key = key.map(|key| key.get(py)).transpose()?;
    Ok(key.into_iter().fold(options, Options::encryption_key))
}

#[pymethods]
impl File {
    #[new]
    fn new(path: PathBuf, options: Bound<'_, PyDict>) -> PyResult<Self> {
        let FileOptions { read_only, durable, cache_bytes, lock_timeout, max_clock_skew } =
            options.extract()?;
        let given_options = options.copy()?.unbind();
        let durability = if durable { Durability::Durable } else { Durability::Deferred };
        let mut options = Options::new().create(false).read_only(read_only).durability(durability);
        let format_warnings = Arc::new(Mutex::new(BTreeSet::new()));
        let of_format = Arc::clone(&format_warnings);
        options = options.on_warning(move |warning| {
            match (warning, of_format.try_lock()) {
                (Warning::NeedsUpgrade { .. }, Ok(mut all)) => all.insert(warning.to_string()),
                _ => WARNINGS.with_borrow_mut(|all| all.insert(warning.to_string())),
            };
        });
        options = cache_bytes.into_iter().fold(options, Options::cache_bytes);
        options = lock_timeout.into_iter().fold(options, Options::lock_timeout);
        options = max_clock_skew.into_iter().fold(options, Options::max_clock_skew);
        let store = PerProcess::unopened().into();
        let (closed, transaction) = Default::default();
        Ok(Self {
            path,
            given_options,
            options,
            durable,
            store,
            closed,
            format_warnings,
            transaction,
        })
    }

    fn open(
        &self,
        py: Python<'_>,
        create: bool,
        scheme: Option<&str>,
        label_secret: Option<&[u8]>,
        format: Option<u32>,
    ) -> Result<()> {
        let mut options =
            format.into_iter().fold(self.options.clone().create(create), Options::format);
        if scheme.is_some() || label_secret.is_some() {
            let plain =
                if scheme == Some("ristretto") { Scheme::ristretto() } else { Scheme::xor() };
            options =
                options.scheme(label_secret.into_iter().try_fold(plain, Scheme::with_secret)?);
        }
        self.open_with(py, &options).map(drop)
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        refuse_in_a_callback()?;
        self.closed.store(true, Relaxed);
        self.given_options.bind(py).set_item("key", py.None())?;
        // The collector cannot see a cycle through a function that refers to its store.
        self.given_options.bind(py).set_item("merges", PyList::empty(py))?;
        let Some(held) = self.store.get(py) else { return Ok(()) };
        py.detach(|| {
            let store = held.with(|store| Ok(store.clone())).ok().filter(|_| !self.durable);
            held.owner.close();
            // The drop would flush too, but could not report a failure.
            let started = Instant::now();
            let is_late = move || started.elapsed() > FLUSH_WAIT;
            match rangekv_tree::give_up_when(is_late, || store.iter().try_for_each(Store::flush)) {
                Err(rangekv::Error::Storage(StorageError::Busy { .. })) => Ok(()),
                flushed => Ok(flushed?),
            }
        })
    }

    fn is_read_only(&self, py: Python<'_>) -> Result<bool> {
        self.store(py)?.call(py, |store| Ok(store.is_read_only()))
    }

    fn format(&self, py: Python<'_>) -> Result<u32> {
        self.store(py)?.call(py, |store| Ok(store.format()?))
    }

    fn upgrade(&self, py: Python<'_>) -> Result<bool> {
        self.store(py)?.call_in_turn(py, Store::upgrade)
    }

    fn is_encrypted(&self, py: Python<'_>) -> Result<bool> {
        self.store(py)?.call(py, |store| Ok(store.is_encrypted()))
    }

    fn rekey(&self, py: Python<'_>, key: Bound<'_, Key>) -> Result<bool> {
        let new = key.get().get(py)?;
        let has_changed = self.store(py)?.call_in_turn(py, |store| store.rekey(new))?;
        self.given_options.bind(py).set_item("key", &key)?;
        Ok(has_changed)
    }

    fn copy_with(&self, py: Python<'_>, dest: PathBuf, key: Option<PyRef<'_, Key>>) -> Result<()> {
        let options = with_key(py, Options::new(), key.as_deref())?;
        self.store(py)?.call_in_turn(py, |store| store.copy_with(dest, &options))
    }

    fn take_warnings(&self) -> Vec<String> {
        let taken = self.format_warnings.try_lock().map(|mut all| std::mem::take(&mut *all));
        taken.into_iter().flatten().collect()
    }

    fn flush(&self, py: Python<'_>) -> Result<()> {
        self.store(py)?.call_in_turn(py, Store::flush)
    }

    fn compact(&self, py: Python<'_>) -> Result<()> {
        self.store(py)?.call_in_turn(py, Store::compact)
    }

    fn backup(&self, py: Python<'_>, dest: PathBuf) -> Result<()> {
        self.store(py)?.call_in_turn(py, |store| store.backup(dest))
    }

    fn verify(&self, py: Python<'_>) -> Result<Vec<DamageRow>> {
        let damage = self.store(py)?.call_in_turn(py, Store::verify)?;
        Ok(damage.into_iter().map(report::damage).collect())
    }

    fn clients<'py>(&self, py: Python<'py>) -> Result<Vec<Fields<'py>>> {
        let clients = self.store(py)?.call(py, |store| Ok(store.clients()?))?;
        clients.iter().map(|client| Ok(report::client(py, client)?)).collect()
    }

    fn forget_client(&self, py: Python<'_>, name: &str) -> Result<bool> {
        self.store(py)?.call_in_turn(py, |store| store.forget_client(name))
    }

    fn purge_all_trees(&self, py: Python<'_>, before: u64) -> Result<PurgeRow> {
        let purge = |store: &Store| store.purge_all_trees(Version::from_micros(before));
        self.store(py)?.call_in_turn(py, purge).map(report::purge)
    }
}
