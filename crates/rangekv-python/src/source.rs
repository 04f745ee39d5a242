//! One tree, as a store, a snapshot or a transaction has it.

use std::sync::Arc;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use rangekv::{Snapshot, Summary, Tree, Version, View, Writer};

use crate::callback::refuse_in_a_callback;
use crate::convert::{Span, TreeName};
use crate::error::{Failure, Result};
use crate::file::File;
use crate::held::{Detached, Held, PerProcess};
use crate::pending::Pending;
use crate::report::{self, PurgeRow};
use crate::scan::Scan;
use crate::transaction::TransactionTree;
use crate::wait::interruptibly;

#[pyclass(frozen, module = "rangekv._core")]
pub struct Source {
    #[pyo3(get)]
    file: Py<File>,
    #[pyo3(get)]
    name: TreeName,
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
        Self { file: self.file.clone_ref(py), name: self.name.clone(), kind: kind.into() }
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
        if let Kind::Transaction(txn) = &*self.kind {
            return py.detach(|| txn.write(write));
        }
        self.tree(py)?.call_in_turn(py, |tree| {
            let mut txn = tree.write()?;
            let outcome = write(&mut txn)?;
            txn.commit().map(|()| outcome)
        })
    }
}

#[pymethods]
impl Source {
    #[new]
    fn new(file: Py<File>, name: TreeName) -> Self {
        Self { file, name, kind: Kind::Store(PerProcess::unopened()).into() }
    }

    fn open_tree(&self, py: Python<'_>, name: TreeName) -> Result<Self> {
        let kind = match &*self.kind {
            Kind::Store(..) => {
                let source = Self::new(self.file.clone_ref(py), name);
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
        Ok(Self { name, ..self.sibling(py, kind) })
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
            Kind::Snapshot(held) => held.close(py),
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
