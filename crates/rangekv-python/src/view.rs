//! The base classes of the package's mappings. They have the calls on single keys, which are too
//! short to afford a Python frame, and those on batches.
//!
//! They also have both ends of a `with` block. Ctrl-C can strike before the first line of a Python
//! method, which would leave a transaction or a snapshot open.

use pyo3::exceptions::{PyKeyError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList, PyTuple};
use rangekv::Bytes;

use crate::convert::bytes;
use crate::error::Result;
use crate::source::{Kind, Source};

type Object<'py> = Bound<'py, PyAny>;

#[pyclass(frozen, subclass, mapping, module = "rangekv._core")]
pub struct View {
    #[pyo3(get, name = "_source")]
    source: Py<Source>,
}

fn key_error(key: &Object<'_>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}

impl View {
    #[inline]
    fn value<'py>(&self, key: &Object<'py>) -> Result<Option<Object<'py>>> {
        let (py, source, key) = (key.py(), self.source.get(), &*bytes(key, "key")?);
        let value = match &*source.kind {
            Kind::Store(..) => source.tree(py)?.call(py, |tree| Ok(tree.get(key)?)),
            Kind::Snapshot(held) => held.call(py, |snapshot| Ok(snapshot.get(key)?)),
            Kind::Transaction(txn) => py.detach(|| txn.read(|writer| writer.get(key))),
        };
        Ok(value?.map(|value| PyBytes::new(py, &value).into_any()))
    }
}

#[pymethods]
impl View {
    #[new]
    fn new(source: Py<Source>) -> Self {
        Self { source }
    }

    fn __getitem__<'py>(&self, key: &Object<'py>) -> PyResult<Object<'py>> {
        self.value(key)?.ok_or_else(|| key_error(key))
    }

    /// The value of a key, or `default` if it is absent.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        &self,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> Result<Option<Object<'py>>> {
        Ok(self.value(key)?.or(default))
    }

    fn __contains__(&self, key: &Object<'_>) -> Result<bool> {
        let (py, source, key) = (key.py(), self.source.get(), &*bytes(key, "key")?);
        match &*source.kind {
            Kind::Transaction(txn) => py.detach(|| txn.read(|writer| writer.contains_key(key))),
            _ => source.committed(py, |snapshot| snapshot.contains_key(key)),
        }
    }

    fn __len__(&self, py: Python<'_>) -> Result<usize> {
        let len = self.source.get().read(py, |view| Ok(view.len()))?;
        Ok(len.try_into().unwrap_or(usize::MAX))
    }

    fn _enter(this: Bound<'_, Self>) -> Result<Bound<'_, Self>> {
        this.get().source.get().check().map(|()| this)
    }

    #[pyo3(signature = (*_exception))]
    fn _close_on_exit(&self, py: Python<'_>, _exception: &Bound<'_, PyTuple>) -> Result<()> {
        self.source.get().close(py)
    }

    fn _get_many<'py>(
        &self,
        py: Python<'py>,
        keys: Vec<Object<'py>>,
    ) -> Result<Bound<'py, PyList>> {
        let keys =
            keys.iter().map(|key| bytes(key, "each of keys")).collect::<PyResult<Vec<_>>>()?;
        let source = self.source.get();
        let values: Vec<Option<Bytes>> =
            match &*source.kind {
                Kind::Transaction(txn) => py
                    .detach(|| txn.read(|writer| keys.iter().map(|key| writer.get(key)).collect())),
                _ => source
                    .committed(py, |snapshot| keys.iter().map(|key| snapshot.get(key)).collect()),
            }?;
        Ok(PyList::new(py, values.iter().map(|value| value.as_deref()))?)
    }
}

#[pyclass(frozen, subclass, mapping, extends = View, module = "rangekv._core")]
pub struct Writer {
    source: Py<Source>,
}

#[pymethods]
impl Writer {
    #[new]
    fn new(py: Python<'_>, source: Py<Source>) -> PyClassInitializer<Self> {
        PyClassInitializer::from(View::new(source.clone_ref(py))).add_subclass(Self { source })
    }

    fn __setitem__(&self, py: Python<'_>, key: &Object<'_>, value: &Object<'_>) -> PyResult<()> {
        let (key, value) = (&*bytes(key, "key")?, &*bytes(value, "value")?);
        Ok(self.source.get().insert(py, key, value)?)
    }

    fn __delitem__(&self, py: Python<'_>, key: &Object<'_>) -> PyResult<()> {
        let raw = &*bytes(key, "key")?;
        let found = self.source.get().write(py, |writer| {
            writer.contains_key(raw)?.then(|| writer.remove(raw)).transpose()
        })?;
        found.ok_or_else(|| key_error(key))
    }

    #[pyo3(signature = (kind, /, *_rest))]
    fn _commit_on_exit(
        this: &Bound<'_, Self>,
        kind: &Object<'_>,
        _rest: &Bound<'_, PyTuple>,
    ) -> Result<()> {
        let (py, source) = (this.py(), this.get().source.get());
        let commits = kind.is_none() && !this.getattr(intern!(py, "_ended"))?.is_truthy()?;
        let committed = if commits { source.commit(py) } else { Ok(()) };
        committed.and(source.close(py))
    }

    fn _insert_many(&self, py: Python<'_>, items: &Bound<'_, PyList>) -> Result<()> {
        let items = items.iter().map(|item| pair(&item)).collect::<PyResult<Vec<_>>>()?;
        let items =
            items.iter().map(|(key, value)| Ok((bytes(key, "key")?, bytes(value, "value")?)));
        let items: Vec<_> = items.collect::<PyResult<_>>()?;
        self.source
            .get()
            .write(py, |writer| items.iter().try_for_each(|(key, value)| writer.insert(key, value)))
    }

    fn _remove_many(&self, py: Python<'_>, keys: Vec<Object<'_>>) -> Result<()> {
        let keys =
            keys.iter().map(|key| bytes(key, "each of keys")).collect::<PyResult<Vec<_>>>()?;
        self.source.get().write(py, |writer| keys.iter().try_for_each(|key| writer.remove(key)))
    }
}

fn pair<'py>(item: &Object<'py>) -> PyResult<(Object<'py>, Object<'py>)> {
    match (item.cast::<PyTuple>(), item.cast::<PyList>()) {
        (Ok(pair), _) if pair.len() == 2 => Ok((pair.get_item(0)?, pair.get_item(1)?)),
        (_, Ok(pair)) if pair.len() == 2 => Ok((pair.get_item(0)?, pair.get_item(1)?)),
        _ => {
            Err(PyTypeError::new_err("each of items must be a tuple or list of a key and a value"))
        }
    }
}
