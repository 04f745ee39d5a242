//! Secondary indexes whose function is Python's.
//!
//! They are the library's typed indexes, since those can set a record aside and try it again later.
//! A record for which the function fails is set aside, so no peer's record can block writes or
//! syncs. While there is such a record, each read raises the function's exception for it.

mod field;

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rangekv::{Codec, CodecError, OrderedKeys, Snapshot, Tree, TypedIndex};

pub use self::field::FieldIndex;
use crate::callback::{Callback, interrupt, is_interrupted};
use crate::convert::Span;
use crate::error::{Error, Result};
use crate::held::{Detached, Held};
use crate::scan::{Entries, Records, Scan, Shape};
use crate::source::Source;
use crate::wait::is_main_thread;

/// Leaves keys and values as they are.
enum Plain {}

impl Codec<Vec<u8>> for Plain {
    fn encode(item: &Vec<u8>, out: &mut Vec<u8>) -> std::result::Result<(), CodecError> {
        out.extend_from_slice(item);
        Ok(())
    }

    fn decode(input: &mut &[u8]) -> std::result::Result<Vec<u8>, CodecError> {
        Ok(std::mem::take(input).to_vec())
    }
}

enum IndexKey {
    Bytes(Vec<u8>),
    /// It cannot be encoded, so its record is set aside.
    Failed,
}

impl Codec<IndexKey> for OrderedKeys {
    fn encode(item: &IndexKey, out: &mut Vec<u8>) -> std::result::Result<(), CodecError> {
        match item {
            IndexKey::Bytes(bytes) => Plain::encode(bytes, out),
            IndexKey::Failed => Err("the index function failed".into()),
        }
    }

    fn decode(input: &mut &[u8]) -> std::result::Result<IndexKey, CodecError> {
        Plain::decode(input).map(IndexKey::Bytes)
    }
}

struct Function {
    callback: Callback,
    failures: AtomicU64,
}

impl Function {
    fn index_keys(&self, key: &[u8], value: &[u8]) -> Vec<IndexKey> {
        let call = |function: &Bound<'_, PyAny>| match call(function, key, value) {
            Ok(index_keys) => Some(index_keys),
            Err(exception) => {
                let py = function.py();
                // Ctrl-C is no fault of the record's, and no later read would raise it again.
                if !exception.is_instance_of::<PyException>(py) && is_main_thread(py) {
                    interrupt(exception);
                }
                None
            }
        };
        let found = if is_interrupted() { None } else { self.callback.with(call).ok().flatten() };
        found.unwrap_or_else(|| {
            self.failures.fetch_add(1, SeqCst);
            vec![IndexKey::Failed]
        })
    }
}

fn call(function: &Bound<'_, PyAny>, key: &[u8], value: &[u8]) -> PyResult<Vec<IndexKey>> {
    let index_keys: Vec<Bound<'_, PyBytes>> = function.call1((key, value))?.extract()?;
    Ok(index_keys.iter().map(|it| IndexKey::Bytes(it.as_bytes().to_vec())).collect())
}

struct Opened {
    index: TypedIndex<IndexKey, Vec<u8>, Vec<u8>>,
    function: Arc<Function>,
    /// The tree, if the index follows its latest commit.
    follows: Option<Tree>,
}

impl Opened {
    /// Fails if a record is set aside.
    fn check(&self) -> Result<()> {
        let Some((key, value)) = self.index.skipped().next().transpose()? else { return Ok(()) };
        if !is_interrupted() {
            self.function.callback.with(|function| call(function, &key, &value))??;
        }
        let key = key.escape_ascii();
        Err(Error::new_err(format!("the index function fails at times for key \"{key}\"")).into())
    }

    fn at(&self, snapshot: &Snapshot) -> Result<Self> {
        let (index, function) = (self.index.at(snapshot)?, Arc::clone(&self.function));
        let fixed = Self { index, function, follows: None };
        fixed.check().map(|()| fixed)
    }

    /// A scan that lacks no record.
    fn scan(&self, span: &Span) -> Result<Records> {
        let Some(tree) = &self.follows else { return Ok(self.range(span)) };
        let failures = self.function.failures.load(SeqCst);
        if self.index.skipped().next().transpose()?.is_none() {
            // This may see a later commit, but that has no record set aside without a new failure.
            let records = self.range(span);
            if self.function.failures.load(SeqCst) == failures {
                return Ok(records);
            }
        }
        Ok(self.at(&tree.snapshot()?)?.range(span))
    }

    fn range(&self, Span(start, stop): &Span) -> Records {
        let stop = stop.clone().map(IndexKey::Bytes).map_or(Unbounded, Excluded);
        Box::new(self.index.range((Included(IndexKey::Bytes(start.clone())), stop)))
    }
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct Index(Detached<Arc<Held<Opened>>>);

#[pymethods]
impl Index {
    #[new]
    fn new(
        py: Python<'_>,
        source: &Source,
        name: &[u8],
        function_name: &str,
        function: Bound<'_, PyAny>,
    ) -> Result<Self> {
        let function = Arc::new(Function { callback: function.into(), failures: 0.into() });
        let held = source.tree(py)?;
        let opened = held.call_waiting(py, |tree| {
            let (plain, its) = (tree.typed().with_codecs::<Plain, Plain>(), Arc::clone(&function));
            let index_keys = move |key: Vec<u8>, value: Vec<u8>| its.index_keys(&key, &value);
            let index = plain.open_index(name, function_name, index_keys)?;
            let opened = Opened { index, function, follows: Some(tree.clone()) };
            opened.check()?;
            held.owner.hold(opened)
        })?;
        Ok(Self(opened.into()))
    }

    fn at(&self, py: Python<'_>, snapshot: &Source) -> Result<Self> {
        let held = snapshot.held_snapshot()?;
        let fixed = self.0.call(py, |index| held.with(|it| held.owner.hold(index.at(it)?)))?;
        Ok(Self(fixed.into()))
    }

    fn scan(&self, py: Python<'_>, span: Span, values: bool, reverse: bool) -> Result<Scan> {
        let scan = |index: &Opened| self.0.owner.hold(Entries::Indexed(index.scan(&span)?).into());
        Ok(Scan::of_commit(self.0.read_waiting(py, scan)?, Shape { keys: true, values, reverse }))
    }
}
