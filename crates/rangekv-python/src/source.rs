//! One tree, as a store, a snapshot or a transaction has it.

use std::sync::Arc;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use rangekv::{Snapshot, Summary, Transaction, Tree, Version, View, Writer};

use crate::callback::{is_in_a_callback, refuse_in_a_callback};
use crate::convert::{Span, TreeName};
use crate::error::{Failure, Result};
use crate::file::File;
use crate::held::{Detached, Held, PerProcess};
use crate::pending::Pending;
use crate::report::{self, PurgeRow};
use crate::scan::Scan;
use crate::transaction::TransactionTree;
use crate::wait::{interruptibly, is_main_thread};

#[pyclass(frozen, module = "rangekv._core")]
pub struct Source {
    #[pyo3(get)]
    pub file: Py<File>,
    #[pyo3(get)]
    pub name: TreeName,
    /// Whether it was opened as documents. Each write then makes sure that the tree holds those,
    /// since it may have been dropped.
    #[pyo3(get)]
    pub documents: bool,
    pub kind: Detached<Kind>,
}

pub enum Kind {
    Store(PerProcess<Tree>),
    Snapshot(Arc<Held<Snapshot>>),
    Transaction(TransactionTree),
}

/// The Python classes offer each call only where it applies.
fn misuse() -> Failure {
    PyTypeError::new_err("this call does not apply to this kind of tree").into()
}

fn row(summary: Summary) -> (u64, u64, Vec<u8>) {
    (summary.records, summary.tombstones, summary.fingerprint.as_bytes().to_vec())
}

impl Source {
    fn sibling(&self, py: Python<'_>, kind: Kind) -> Self {
        let (file, name) = (self.file.clone_ref(py), self.name.clone());
        Self { file, name, documents: self.documents, kind: kind.into() }
    }

    #[inline]
    pub fn tree(&self, py: Python<'_>) -> Result<Arc<Held<Tree>>> {
        let Kind::Store(tree) = &*self.kind else { return Err(misuse()) };
        if let Some(tree) = tree.get(py) {
            return Ok(tree);
        }
        let (held, TreeName(name, local)) = (self.file.get().store(py)?, &self.name);
        let opened = held.call(py, |store| {
            let opened = if *local { store.open_local_tree(name) } else { store.open_tree(name) };
            held.owner.hold(opened?)
        })?;
        Ok(tree.keep(py, opened))
    }

    pub fn held_snapshot(&self) -> Result<&Held<Snapshot>> {
        let Kind::Snapshot(held) = &*self.kind else { return Err(misuse()) };
        Ok(held)
    }

    /// Reads the latest commit, or a snapshot's.
    #[inline]
    pub fn committed<R: Send>(
        &self,
        py: Python<'_>,
        read: impl FnOnce(&Snapshot) -> rangekv::Result<R> + Send,
    ) -> Result<R> {
        match &*self.kind {
            Kind::Snapshot(held) => held.call(py, |snapshot| Ok(read(snapshot)?)),
            _ => self.tree(py)?.call(py, |tree| Ok(read(&tree.snapshot()?)?)),
        }
    }

    pub fn read<R: Send>(
        &self,
        py: Python<'_>,
        read: impl FnOnce(&View<'_>) -> rangekv::Result<R> + Send,
    ) -> Result<R> {
        match &*self.kind {
            Kind::Transaction(txn) => py.detach(|| txn.read(|writer| read(&writer.view()?))),
            _ => self.committed(py, |snapshot| read(snapshot)),
        }
    }

    /// Writes within the transaction, or else in one of its own.
    #[inline]
    pub fn write<R: Send>(
        &self,
        py: Python<'_>,
        write: impl FnOnce(&mut Writer) -> rangekv::Result<R> + Send,
    ) -> Result<R> {
        match &*self.kind {
            _ if self.documents => self.write_any(py, |txn| {
                txn.open_documents(&self.name.0)?;
                write(txn.open_tree(&self.name.0)?)
            }),
            Kind::Transaction(txn) => py.detach(|| txn.write(write)),
            _ => self.write_any(py, |txn| write(txn)),
        }
    }

    #[inline]
    fn write_any<R: Send>(
        &self,
        py: Python<'_>,
        write: impl FnOnce(&mut Transaction) -> rangekv::Result<R> + Send,
    ) -> Result<R> {
        if let Kind::Transaction(txn) = &*self.kind {
            return py.detach(|| txn.write_any(write));
        }
        self.tree(py)?.call_in_turn(py, |tree| {
            let mut txn = tree.write()?;
            let outcome = write(&mut txn)?;
            txn.commit().map(|()| outcome)
        })
    }

    /// Whether a single write may share another thread's commit. That wait is deaf to signals.
    #[inline]
    fn shares_commits(&self, py: Python<'_>) -> bool {
        matches!(&*self.kind, Kind::Store(..)) && !is_main_thread(py)
    }

    #[inline]
    pub fn insert(&self, py: Python<'_>, key: &[u8], value: &[u8]) -> Result<()> {
        if !self.shares_commits(py) {
            self.write(py, |writer| writer.insert(key, value))
        } else if self.documents {
            let (store, name) = (self.file.get().store(py)?, &self.name.0);
            store.call_in_turn(py, |store| store.open_documents(name)?.insert_json(key, value))
        } else {
            self.tree(py)?.call_in_turn(py, |tree| tree.insert(key, value))
        }
    }
}

#[pymethods]
impl Source {
    #[new]
    #[pyo3(signature = (file, name, documents = false))]
    fn new(file: Py<File>, name: TreeName, documents: bool) -> Self {
        Self { file, name, documents, kind: Kind::Store(PerProcess::unopened()).into() }
    }

    fn open_tree(&self, py: Python<'_>, name: TreeName) -> Result<Self> {
        let kind = match &*self.kind {
            Kind::Store(..) => {
                let source = Self::new(self.file.clone_ref(py), name, false);
                return source.tree(py).map(|_| source);
            }
            Kind::Snapshot(held) => Kind::Snapshot(held.call(py, |snapshot| {
                held.owner.hold(match &name {
                    TreeName(name, true) => snapshot.open_local_tree(name)?,
                    TreeName(name, false) => snapshot.open_tree(name)?,
                })
            })?),
            Kind::Transaction(txn) => Kind::Transaction(py.detach(|| txn.open_tree(name.clone()))?),
        };
        Ok(Self { name, documents: false, ..self.sibling(py, kind) })
    }

    fn open_documents(&self, py: Python<'_>, name: &[u8]) -> Result<Self> {
        let source =
            Self { documents: true, ..self.open_tree(py, TreeName(name.to_vec(), false))? };
        match &*self.kind {
            Kind::Transaction(_) => source.write(py, |_| Ok(())),
            Kind::Store(..) if !is_in_a_callback() => {
                let store = self.file.get().store(py)?;
                store.call_in_turn(py, |store| store.open_documents(name).map(drop))
            }
            _ => self.committed(py, |snapshot| snapshot.open_documents(name).map(drop)),
        }?;
        Ok(source)
    }

    fn patch(&self, py: Python<'_>, key: &[u8], patch: &[u8]) -> Result<()> {
        let name = &self.name.0;
        if !self.shares_commits(py) {
            return self.write_any(py, |txn| txn.open_documents(name)?.patch_json(key, patch));
        }
        let store = self.file.get().store(py)?;
        store.call_in_turn(py, |store| store.open_documents(name)?.patch_json(key, patch))
    }

    fn snapshot(&self, py: Python<'_>) -> Result<Self> {
        let held = self.tree(py)?;
        let snapshot = held.call(py, |tree| held.owner.below("snapshot").hold(tree.snapshot()?))?;
        Ok(self.sibling(py, Kind::Snapshot(snapshot)))
    }

    fn begin(&self, py: Python<'_>) -> Result<Self> {
        let held = self.tree(py)?;
        let begin = || held.with(|tree| TransactionTree::begin(tree, &held.owner));
        let txn = interruptibly(py, &held.owner, begin)?;
        self.file.get().note_transaction(py, txn.owner());
        Ok(self.sibling(py, Kind::Transaction(txn)))
    }

    pub fn commit(&self, py: Python<'_>) -> Result<()> {
        let Kind::Transaction(txn) = &*self.kind else { return Err(misuse()) };
        py.detach(|| txn.commit())
    }

    pub fn check(&self) -> Result<()> {
        match &*self.kind {
            Kind::Store(..) => self.file.get().check(),
            Kind::Snapshot(held) => held.owner.check(),
            Kind::Transaction(txn) => txn.owner().check(),
        }
    }

    pub fn close(&self, py: Python<'_>) -> Result<()> {
        match &*self.kind {
            Kind::Store(..) => Err(misuse()),
            Kind::Snapshot(held) => held.close_reader(py),
            Kind::Transaction(txn) => {
                refuse_in_a_callback().map(|()| py.detach(|| txn.owner().close()))
            }
        }
    }

    fn scan(
        &self,
        py: Python<'_>,
        span: Span,
        keys: bool,
        values: bool,
        reverse: bool,
    ) -> Result<Scan> {
        let shape = crate::scan::Shape { keys, values, reverse };
        let feed = match &*self.kind {
            Kind::Transaction(txn) => {
                txn.owner().check()?;
                return Ok(Scan::in_transaction(txn.clone(), span, shape));
            }
            Kind::Snapshot(held) => held.call(py, |snapshot| {
                held.owner.hold(shape.of(snapshot.range(span.range())).into())
            })?,
            Kind::Store(..) => {
                let held = self.tree(py)?;
                held.call(py, |tree| held.owner.hold(shape.of(tree.range(span.range())).into()))?
            }
        };
        Ok(Scan::of_commit(feed, shape))
    }

    fn count(&self, py: Python<'_>, span: Span) -> Result<u64> {
        self.read(py, |view| view.count(span.range()))
    }

    fn summary(&self, py: Python<'_>, span: Span) -> Result<(u64, u64, Vec<u8>)> {
        self.read(py, |view| view.summary(span.range())).map(row)
    }

    fn summary_all_trees(&self, py: Python<'_>, span: Span) -> Result<(u64, u64, Vec<u8>)> {
        self.committed(py, |snapshot| snapshot.summary_all_trees(span.range())).map(row)
    }

    fn tree_names(&self, py: Python<'_>, local: bool) -> Result<Vec<Vec<u8>>> {
        self.committed(py, if local { Snapshot::local_tree_names } else { Snapshot::tree_names })
    }

    fn remove_range(&self, py: Python<'_>, span: Span) -> Result<u64> {
        self.write(py, |writer| writer.remove_range(span.range()))
    }

    fn evict(&self, py: Python<'_>, span: Span) -> Result<u64> {
        self.write(py, |writer| writer.evict(span.range()))
    }

    fn drop_tree(&self, py: Python<'_>, name: TreeName) -> Result<bool> {
        let Kind::Transaction(txn) = &*self.kind else { return Err(misuse()) };
        py.detach(|| txn.drop_tree(&name))
    }

    fn purge(&self, py: Python<'_>, before: u64) -> Result<PurgeRow> {
        let purge = |tree: &Tree| tree.purge_and_report(Version::from_micros(before));
        self.tree(py)?.call_in_turn(py, purge).map(report::purge)
    }

    fn assume_whole(&self, py: Python<'_>, span: Span) -> Result<()> {
        self.tree(py)?.call_in_turn(py, |tree| tree.assume_whole(span.range()))
    }

    fn drop_index(&self, py: Python<'_>, name: &[u8]) -> Result<bool> {
        self.tree(py)?.call_in_turn(py, |tree| tree.drop_index(name))
    }

    fn index_names(&self, py: Python<'_>) -> Result<Vec<Vec<u8>>> {
        self.tree(py)?.call(py, |tree| Ok(tree.index_names()?))
    }

    fn watch(&self, py: Python<'_>, prefix: &[u8]) -> Result<Pending> {
        let held = self.tree(py)?;
        let watch = |tree: &Tree| {
            Pending::of_stream(
                &held.owner.below("watcher"),
                tree.watch_prefix(prefix)?.into_stream(),
            )
        };
        held.call(py, watch).map(Pending::from)
    }
}
