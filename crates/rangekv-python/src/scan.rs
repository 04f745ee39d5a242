//! Scans. They read a batch at a time with the GIL released, and copy it, so that a batch keeps
//! nothing of the store alive.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::types::{PyBytes, PyTuple};
use rangekv::{Bytes, Iter};

use crate::callback::refuse_unless_reads_are_allowed;
use crate::convert::Span;
use crate::error::{Failure, Result};
use crate::held::{Detached, Held, Owner, lock};
use crate::transaction::TransactionTree;

pub type Records = Box<dyn DoubleEndedIterator<Item = rangekv::Result<(Vec<u8>, Vec<u8>)>> + Send>;

/// Batches start small, for those who want only the first entry, and grow up to these limits.
const FIRST_ENTRIES: usize = 4;
const BATCH_ENTRIES: usize = 1024;
const BATCH_BYTES: usize = 128 << 10;

/// What a scan yields, and in which order.
#[derive(Clone, Copy)]
pub struct Shape {
    pub keys: bool,
    pub values: bool,
    pub reverse: bool,
}

pub enum Entries<'a> {
    Keys(Iter<'a, Bytes>),
    Pairs(Iter<'a>),
    Indexed(Records),
}

impl Shape {
    pub fn of(self, iter: Iter<'_>) -> Entries<'_> {
        if self.values { Entries::Pairs(iter) } else { Entries::Keys(iter.keys()) }
    }
}

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Where each entry's key starts, where its value does, and where that ends.
    entries: Vec<[usize; 3]>,
    /// How many have been yielded.
    taken: usize,
}

impl Batch {
    /// Returns whether there may be more.
    fn fill(
        &mut self,
        from: &mut Entries<'_>,
        reverse: bool,
        limit: usize,
    ) -> rangekv::Result<bool> {
        while self.entries.len() < limit && self.bytes.len() < BATCH_BYTES {
            let pushed = match from {
                Entries::Keys(keys) => step(keys, reverse)?.map(|key| self.push(&key, &[])),
                Entries::Pairs(pairs) => step(pairs, reverse)?.map(|(k, v)| self.push(&k, &v)),
                Entries::Indexed(pairs) => step(pairs, reverse)?.map(|(k, v)| self.push(&k, &v)),
            };
            if pushed.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    #[inline]
    fn push(&mut self, key: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.entries.push([start, start + key.len(), self.bytes.len()]);
    }

    #[inline]
    fn entry(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let &[start, middle, end] = self.entries.get(index)?;
        Some((&self.bytes[start..middle], &self.bytes[middle..end]))
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(4 * BATCH_BYTES);
        self.entries.clear();
        self.taken = 0;
    }
}

#[inline(always)]
fn step<T>(
    iter: &mut impl DoubleEndedIterator<Item = rangekv::Result<T>>,
    reverse: bool,
) -> rangekv::Result<Option<T>> {
    if reverse { iter.next_back() } else { iter.next() }.transpose()
}

enum Feed {
    Commit(Arc<Held<Mutex<Entries<'static>>>>),
    /// No scan of the library's outlasts a write, so each batch starts one in what is `left`.
    Transaction {
        tree: TransactionTree,
        left: Span,
        writes_seen: u64,
    },
    /// With the error that is to follow the batch.
    Ended(Option<Failure>),
}

struct State {
    feed: Feed,
    batch: Batch,
    limit: usize,
}

impl State {
    /// Whether the transaction has been written since the batch was read.
    #[inline]
    fn is_stale(&self) -> bool {
        matches!(&self.feed, Feed::Transaction { tree, writes_seen, .. } if tree.writes() != *writes_seen)
    }

    fn refill(&mut self, shape: Shape) {
        let limit = if self.is_stale() { 1 } else { self.limit };
        self.limit = (4 * limit).min(BATCH_ENTRIES);
        let batch = &mut self.batch;
        let more = match &mut self.feed {
            Feed::Commit(held) => {
                batch.clear();
                held.with(|entries| Ok(batch.fill(&mut lock(entries), shape.reverse, limit)?))
            }
            Feed::Transaction { tree, left, writes_seen } => {
                match batch.taken.checked_sub(1).and_then(|last| batch.entry(last)) {
                    Some((key, _)) if shape.reverse => left.1 = Some(key.to_vec()),
                    Some((key, _)) => left.0 = [key, &[0]].concat(),
                    None => {}
                }
                batch.clear();
                tree.read(|writer| {
                    *writes_seen = tree.writes();
                    batch.fill(&mut shape.of(writer.range(left.range())), shape.reverse, limit)?;
                    Ok(!batch.entries.is_empty())
                })
            }
            Feed::Ended(_) => return,
        };
        if !matches!(more, Ok(true)) {
            self.feed = Feed::Ended(more.err());
        }
    }
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct Scan {
    owner: Arc<Owner>,
    shape: Shape,
    state: Detached<Mutex<State>>,
}

impl Scan {
    pub fn of_commit(entries: Arc<Held<Mutex<Entries<'static>>>>, shape: Shape) -> Self {
        Self::new(Arc::clone(&entries.owner), Feed::Commit(entries), shape)
    }

    pub fn in_transaction(tree: TransactionTree, left: Span, shape: Shape) -> Self {
        let (owner, writes_seen) = (Arc::clone(tree.owner()), tree.writes());
        Self::new(owner, Feed::Transaction { tree, left, writes_seen }, shape)
    }

    fn new(owner: Arc<Owner>, feed: Feed, shape: Shape) -> Self {
        let state = State { feed, batch: Batch::default(), limit: FIRST_ENTRIES };
        Self { owner, shape, state: Mutex::new(state).into() }
    }
}

#[pymethods]
impl Scan {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> Result<Option<Bound<'py, PyAny>>> {
        self.owner.check()?;
        refuse_unless_reads_are_allowed()?;
        let mut guard = self.state.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner);
        let (state, shape) = (&mut *guard, self.shape);
        let is_used_up = state.batch.taken == state.batch.entries.len();
        if (is_used_up && !matches!(state.feed, Feed::Ended(_))) || state.is_stale() {
            py.detach(|| state.refill(shape));
        }
        let Some((key, value)) = state.batch.entry(state.batch.taken) else {
            let Feed::Ended(error) = &mut state.feed else { return Ok(None) };
            return error.take().map_or(Ok(None), Err);
        };
        let key = shape.keys.then(|| PyBytes::new(py, key));
        let value = shape.values.then(|| PyBytes::new(py, value));
        state.batch.taken += 1;
        // Making a tuple can start the collector, and so run any code.
        drop(guard);
        Ok(match (key, value) {
            (Some(key), Some(value)) => Some(PyTuple::new(py, [key, value])?.into_any()),
            (key, value) => key.or(value).map(Bound::into_any),
        })
    }
}
