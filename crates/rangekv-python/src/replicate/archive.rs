//! Reaching an archive, and the calls that concern it alone. Each call opens it anew, so there is
//! nothing to close, and nothing for a child of fork to inherit.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use rangekv::Version;

use super::secret::GivenSecret;
use crate::convert::{DamagedFileRow, damaged_files};
use crate::error::{InvalidError, Result, of_io};
use crate::report::{self, Fields};
use crate::wait::cancellably;

/// A time, and the records that were added then.
type StateRow = (u64, u64);

#[pyfunction]
pub fn is_archive(address: OsString) -> bool {
    rangekv_cloud::is_archive(address)
}

pub fn open(
    address: &OsStr,
    secret: &GivenSecret,
    ca_file: Option<&Path>,
) -> Result<rangekv::Archive> {
    let settings =
        ca_file.into_iter().fold(rangekv_cloud::Settings::new(), rangekv_cloud::Settings::ca_file);
    // The library's error does not tell a missing CA file from one without certificates.
    let archive = rangekv_cloud::open(address, &settings).map_err(|error| {
        match ca_file.map(Path::metadata) {
            Some(Err(cause)) => of_io(&cause, error.to_string()),
            _ => InvalidError::new_err(error.to_string()),
        }
    })?;
    Ok(secret.read_if_given()?.iter().fold(archive, rangekv::Archive::secret))
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct Archive {
    address: OsString,
    secret: GivenSecret,
    ca_file: Option<PathBuf>,
}

impl Archive {
    fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&rangekv::Archive) -> rangekv::Result<R> + Send,
    ) -> Result<R> {
        cancellably(py, |cancel| {
            Ok(call(&open(&self.address, &self.secret, self.ca_file.as_deref())?.cancel(cancel))?)
        })
    }
}

#[pymethods]
impl Archive {
    #[new]
    fn new(address: OsString, secret: GivenSecret, ca_file: Option<PathBuf>) -> Self {
        Self { address, secret, ca_file }
    }

    fn init(&self, py: Python<'_>) -> Result<()> {
        self.call(py, rangekv::Archive::init)
    }

    fn states(&self, py: Python<'_>) -> Result<(Vec<StateRow>, Vec<DamagedFileRow>)> {
        let history = self.call(py, rangekv::Archive::list)?;
        let states = history.states.iter().map(|it| (it.time.as_micros(), it.added));
        Ok((states.collect(), damaged_files(&history.damaged)))
    }

    fn verify<'py>(&self, py: Python<'py>) -> Result<Fields<'py>> {
        Ok(report::archive_check(py, &self.call(py, rangekv::Archive::verify)?)?)
    }

    fn prune<'py>(&self, py: Python<'py>, before: u64) -> Result<Fields<'py>> {
        Ok(report::prune(py, &self.call(py, |it| it.prune(Version::from_micros(before)))?)?)
    }

    fn drop_future(&self, py: Python<'_>) -> Result<u64> {
        self.call(py, rangekv::Archive::drop_future)
    }

    fn give_up_damaged(&self, py: Python<'_>) -> Result<Vec<DamagedFileRow>> {
        Ok(damaged_files(&self.call(py, rangekv::Archive::give_up_damaged)?))
    }
}
