//! The formats of the file, each of which adds to the one before it, and the feature bits by which
//! later releases add to format 3.

use std::path::Path;

use crate::codec::Reader;
use crate::file::StoreFile;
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
        match Self::of(format) {
            None => Err(Error::NoSuchFormat { path: path.into(), format }),
            Some(Self::One | Self::Two) if config.key.is_some() => {
                Err(Error::TooOldToEncrypt { path: path.into(), format })
            }
            Some(format) => Ok(format),
        }
    }

    pub fn number(self) -> u32 {
        self as u32
    }

    /// How many catalogs a commit has.
    pub fn catalogs(self) -> usize {
        if self == Self::One { 1 } else { crate::Catalog::ALL.len() }
    }
}

/// Needed to read. Only the header has it, as no file gains or loses it.
const ENCRYPTION: u32 = 1;

/// The features that a file uses.
///
/// The header has them for a handle that opens the file, and each slot for one that has it open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features {
    /// A release must know these to read the file.
    to_read: u32,
    /// It must know these to write to the file.
    pub to_write: u32,
    /// It keeps these as they are.
    ignorable: u32,
}

impl Features {
    pub fn of_new_file(is_encrypted: bool) -> Self {
        Self { to_read: if is_encrypted { ENCRYPTION } else { 0 }, ..Self::default() }
    }

    pub fn has_encryption(self) -> bool {
        self.to_read & ENCRYPTION != 0
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        for bits in [self.to_read, self.to_write, self.ignorable] {
            out.extend(bits.to_le_bytes());
        }
    }

    pub fn decode(fields: &mut Reader<'_>) -> Option<Self> {
        let mut next = || fields.uint::<4>().map(|bits| bits as u32);
        Some(Self { to_read: next()?, to_write: next()?, ignorable: next()? })
    }

    pub fn check_readable(self, file: &StoreFile) -> Result<()> {
        let unknown = self.to_read & !ENCRYPTION;
        if unknown == 0 { Ok(()) } else { Err(file.unknown_features(unknown, false)) }
    }

    pub fn check_writable(self, file: &StoreFile) -> Result<()> {
        if self.to_write == 0 { Ok(()) } else { Err(file.unknown_features(self.to_write, true)) }
    }
}
