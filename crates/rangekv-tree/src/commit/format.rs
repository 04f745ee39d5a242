//! The formats of the file. Each adds to the one before it.

use std::path::Path;

use crate::{Config, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Format {
    One = 1,
    /// Adds the local and the internal catalog.
    Two,
    /// Adds feature bits, arrival numbers and the history.
    Three,
}

impl Format {
    pub fn of(number: u32) -> Option<Self> {
        [Self::One, Self::Two, Self::Three].into_iter().find(|format| format.number() == number)
    }

    /// The one that `config` asks for in a new file at `path`.
    pub fn wanted(config: &Config, path: &Path) -> Result<Self> {
        let format = config.format;
        Self::of(format).ok_or_else(|| Error::NoSuchFormat { path: path.into(), format })
    }

    pub fn number(self) -> u32 {
        self as u32
    }

    /// How many catalogs a commit has.
    pub fn catalogs(self) -> usize {
        if self == Self::One { 1 } else { crate::Catalog::ALL.len() }
    }
}
