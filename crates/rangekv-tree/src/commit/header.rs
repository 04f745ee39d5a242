//! The first sector of the file: what the file is, and its monoid. It changes only when the file
//! becomes format 2.

use crate::codec::{Reader, put_field, put_uint, seal, unseal};
use crate::error::check_size;
use crate::file::StoreFile;
use crate::{Error, MAX_LABEL_BYTES, Monoid, PAGE_BYTES, Result};

pub(super) const SECTOR_BYTES: usize = 512;

/// Where a second copy lies, for salvage.
pub(super) const COPY_OFFSET: usize = 4 * PAGE_BYTES - SECTOR_BYTES;

const MAGIC: &[u8; 8] = b"rangekv\0";
const LATEST_FORMAT: u32 = 2;
const MAX_DESCRIPTOR_BYTES: usize = 256;

pub(crate) struct Header {
    pub format: u32,
    pub width: usize,
    pub descriptor: Vec<u8>,
}

impl Header {
    pub fn encode(monoid: &dyn Monoid, format: u32) -> Result<Vec<u8>> {
        let descriptor = monoid.descriptor();
        check_size("monoid's descriptor", descriptor.len(), MAX_DESCRIPTOR_BYTES)?;
        check_size("monoid's label", monoid.width(), MAX_LABEL_BYTES)?;
        let mut fields = Vec::new();
        put_uint::<2>(&mut fields, monoid.width() as u64);
        put_field(&mut fields, &descriptor);
        Ok([MAGIC, &format.to_le_bytes()[..], &seal(&fields)].concat())
    }

    /// Fails if the file has format 1, and a handle that may know no other has it open for writing.
    /// The caller has the turn.
    pub fn check_upgrade(file: &StoreFile) -> Result<()> {
        if file.old_writers_present()? && Self::read(file)?.format < LATEST_FORMAT {
            return Err(Error::UpgradeRefused { path: file.path.clone() });
        }
        Ok(())
    }

    /// Makes the file format 2, durably. The caller has the turn. Each header is one sector, and
    /// the one that keeps older releases out goes first.
    pub fn upgrade(file: &StoreFile, monoid: &dyn Monoid) -> Result<()> {
        Self::check_upgrade(file)?;
        let header = Self::encode(monoid, LATEST_FORMAT)?;
        for offset in [0, COPY_OFFSET as u64] {
            file.write(&header, offset)?;
            file.sync()?;
        }
        file.stay_present();
        Ok(())
    }

    /// Writes the second copy anew. The caller has the turn, and syncs.
    pub fn mend_copy(file: &StoreFile, monoid: &dyn Monoid) -> Result<()> {
        file.write(&Self::encode(monoid, Self::read(file)?.format)?, COPY_OFFSET as u64)
    }

    pub fn read(file: &StoreFile) -> Result<Self> {
        Self::read_at(file, 0).map_err(|error| match error {
            // A store that lost its first bytes should not be mistaken for some other file.
            Error::NotAStore { .. } if Self::read_copy(file).is_ok() => {
                file.corrupt("its header is lost")
            }
            error => error,
        })
    }

    pub fn read_copy(file: &StoreFile) -> Result<Self> {
        Self::read_at(file, COPY_OFFSET as u64)
    }

    fn read_at(file: &StoreFile, offset: u64) -> Result<Self> {
        let mut sector =
            vec![0; file.size()?.saturating_sub(offset).min(SECTOR_BYTES as u64) as usize];
        file.read(&mut sector, offset)?;
        let mut reader = Reader(&sector);
        if reader.take(MAGIC.len()) != Some(MAGIC) {
            return Err(Error::NotAStore { path: file.path.clone(), empty: false });
        }
        // Only the magic and the format keep their meaning in later formats.
        let found = reader.uint::<4>().unwrap_or(0) as u32;
        if found > LATEST_FORMAT {
            return Err(Error::NewerFormat { path: file.path.clone(), found });
        }
        let header = unseal(reader.0).filter(|_| found > 0).and_then(|(_, fields)| {
            let mut fields = Reader(fields);
            let width = fields.uint::<2>()? as usize;
            Some(Self { format: found, width, descriptor: fields.field()?.to_vec() })
        });
        header.ok_or_else(|| file.corrupt("its header fails its checksum"))
    }
}
