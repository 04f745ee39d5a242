//! The secret of a link or an archive, as Python gives it.

use std::path::PathBuf;

use pyo3::prelude::*;
use rangekv::Secret;

use crate::error::{InvalidError, Result};

/// A secret's bytes, or else its file.
#[derive(FromPyObject)]
pub struct GivenSecret(Option<Vec<u8>>, Option<PathBuf>);

impl GivenSecret {
    /// `if_missing` is the error's text if neither was given.
    pub fn read(&self, if_missing: &'static str) -> Result<Secret> {
        self.read_if_given()?.ok_or_else(|| InvalidError::new_err(if_missing).into())
    }

    pub fn read_if_given(&self) -> Result<Option<Secret>> {
        Ok(match self {
            Self(Some(secret), _) => Some(Secret::new(secret)?),
            Self(None, Some(file)) => Some(Secret::read(file)?),
            Self(None, None) => None,
        })
    }
}
