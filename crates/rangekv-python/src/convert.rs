//! Keys, values and ranges as they come from Python.

use std::borrow::Cow;
use std::ops::Bound::{self as Limit, Excluded, Included, Unbounded};

use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView, PyString};

/// The bytes of the argument called `name`. What another thread could change is copied.
#[inline]
pub fn bytes<'a>(object: &'a Bound<'_, PyAny>, name: &str) -> PyResult<Cow<'a, [u8]>> {
    match object.cast_exact::<PyBytes>() {
        Ok(bytes) => Ok(bytes.as_bytes().into()),
        Err(_) => other_bytes(object, name),
    }
}

fn other_bytes<'a>(object: &'a Bound<'_, PyAny>, name: &str) -> PyResult<Cow<'a, [u8]>> {
    if let Ok(text) = object.cast::<PyString>() {
        Ok(text.to_str()?.as_bytes().into())
    } else if let Ok(bytes) = object.cast::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else if let Ok(array) = object.cast::<PyByteArray>() {
        Ok(array.to_vec().into())
    } else if object.is_instance_of::<PyMemoryView>() {
        let copy = object.call_method0(intern!(object.py(), "tobytes"))?;
        Ok(bytes(&copy, name)?.into_owned().into())
    } else {
        let found = object.get_type().name()?;
        Err(PyTypeError::new_err(format!("{name} must be bytes or str, not {found}")))
    }
}

#[pyfunction]
pub fn to_bytes<'py>(data: &Bound<'py, PyAny>, name: &str) -> PyResult<Bound<'py, PyBytes>> {
    Ok(PyBytes::new(data.py(), &bytes(data, name)?))
}

/// The keys from the first, included, up to the second, excluded.
#[derive(FromPyObject)]
pub struct Span(pub Vec<u8>, pub Option<Vec<u8>>);

impl Span {
    pub fn range(&self) -> (Limit<&[u8]>, Limit<&[u8]>) {
        (Included(&self.0), self.1.as_deref().map_or(Unbounded, Excluded))
    }
}

/// A tree's name, and whether it is a local tree's.
#[derive(Clone, FromPyObject, IntoPyObject)]
pub struct TreeName(pub Vec<u8>, pub bool);

pub type DamagedFileRow = (String, &'static str);

pub fn damaged_files(files: &[rangekv::DamagedFile]) -> Vec<DamagedFileRow> {
    files.iter().map(|it| (it.name.clone(), it.problem)).collect()
}
