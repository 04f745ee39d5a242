//! Indexes of documents by one field. They run no Python code.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::convert::Span;
use crate::error::Result;
use crate::held::{Detached, Held};
use crate::scan::{Entries, Scan, Shape};
use crate::source::Source;

#[pyclass(frozen, module = "rangekv._core")]
pub struct FieldIndex(Detached<Arc<Held<rangekv::FieldIndex>>>);

#[pymethods]
impl FieldIndex {
    #[new]
    fn new(py: Python<'_>, source: &Source, field: &str) -> Result<Self> {
        let held = source.file.get().store(py)?;
        let opened = held.call_waiting(py, |store| {
            held.owner.hold(store.open_documents(&source.name.0)?.open_index(field)?)
        })?;
        Ok(Self(opened.into()))
    }

    #[staticmethod]
    fn key_of_json(json: &str) -> Result<Vec<u8>> {
        Ok(rangekv::FieldIndex::key_of_json(json)?)
    }

    fn at(&self, py: Python<'_>, snapshot: &Source) -> Result<Self> {
        let held = snapshot.held_snapshot()?;
        let fixed = self.0.call(py, |index| held.with(|it| held.owner.hold(index.at(it)?)))?;
        Ok(Self(fixed.into()))
    }

    fn scan(&self, py: Python<'_>, span: Span, values: bool, reverse: bool) -> Result<Scan> {
        let scan = |index: &rangekv::FieldIndex| {
            let found = index.untyped().range(span.range());
            let entries = match values {
                true => Entries::Indexed(Box::new(
                    found.map(|it| it.map(|(key, json)| (key.to_vec(), json.to_vec()))),
                )),
                false => Entries::Indexed(Box::new(
                    found.keys().map(|it| it.map(|key| (key.to_vec(), Vec::new()))),
                )),
            };
            self.0.owner.hold(entries.into())
        };
        Ok(Scan::of_commit(self.0.read_waiting(py, scan)?, Shape { keys: true, values, reverse }))
    }
}
