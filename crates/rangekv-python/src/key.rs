//! The key of an encrypted store, as Python has given it.

use std::path::PathBuf;
use std::sync::OnceLock;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyType;
use rangekv::EncryptionKey;

use crate::error::Result;

/// Those of the constructor.
type Arguments = (Option<Vec<u8>>, Option<PathBuf>);

#[pyclass(frozen, module = "rangekv._core")]
pub struct Key {
    file: Option<PathBuf>,
    /// The file is read at the first use, and once. This is set only under the GIL, so no child of
    /// fork finds it half set.
    key: OnceLock<EncryptionKey>,
}

impl Key {
    pub fn get(&self, py: Python<'_>) -> Result<&EncryptionKey> {
        if let Some(key) = self.key.get() {
            return Ok(key);
        }
        let key = py.detach(|| EncryptionKey::read(self.file.clone().unwrap_or_default()))?;
        Ok(self.key.get_or_init(|| key))
    }

    /// What the key file has now, for a worker whose parent read it before a change of the key.
    pub fn read_again(&self) -> Option<EncryptionKey> {
        EncryptionKey::read(self.file.as_ref().filter(|file| file.is_file())?).ok()
    }
}

#[pymethods]
impl Key {
    #[new]
    fn new(content: Option<&[u8]>, file: Option<PathBuf>) -> Result<Self> {
        let key = content.map(EncryptionKey::new).transpose()?;
        Ok(Self { file, key: key.map_or_else(OnceLock::new, OnceLock::from) })
    }

    /// A pickle may end up anywhere, so it gets the file's path and never the key.
    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyType>, Arguments)> {
        let refusal = "a pickle of this store would hold its key; open it with encryption_key_file";
        let file = self.file.clone().ok_or_else(|| PyTypeError::new_err(refusal))?;
        Ok((py.get_type::<Self>(), (None, Some(file))))
    }
}
