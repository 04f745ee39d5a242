//! The first sector of the file: what the file is, its monoid, and its wrapped data key. It changes
//! only when the file gets a later format, a feature or another user's key. It is stored in the clear.

use super::{Features, Format};
use crate::cipher::{BLOCK_BYTES, DataKey, Wrapped};
use crate::codec::{Reader, put_field, put_uint, seal, unseal};
use crate::error::check_size;
use crate::file::StoreFile;
use crate::{Error, MAX_LABEL_BYTES, Monoid, PAGE_BYTES, Result};

pub(super) const SECTOR_BYTES: usize = 512;

/// Where a second copy lies, for salvage.
pub(super) const COPY_OFFSET: usize = 4 * PAGE_BYTES - SECTOR_BYTES;

const MAGIC: &[u8; 8] = b"rangekv\0";
const MAX_DESCRIPTOR_BYTES: usize = 256;

/// An encrypted descriptor has one length, which so tells nothing.
const HIDDEN_DESCRIPTOR_BYTES: usize = (10 + MAX_DESCRIPTOR_BYTES).next_multiple_of(BLOCK_BYTES);

pub(crate) struct Header {
    pub format: Format,
    pub features: Features,
    pub width: usize,
    /// It may hold a label's secret, and so is encrypted if there is a `key`.
    pub(super) descriptor: Vec<u8>,
    pub(super) key: Option<Wrapped>,
}

impl Header {
    pub fn new(monoid: &dyn Monoid, format: Format, key: Option<&DataKey>) -> Result<Self> {
        let mut descriptor = monoid.descriptor();
        check_size("monoid's descriptor", descriptor.len(), MAX_DESCRIPTOR_BYTES)?;
        check_size("monoid's label", monoid.width(), MAX_LABEL_BYTES)?;
        if let Some(key) = key {
            descriptor = seal(&descriptor);
            descriptor.resize(HIDDEN_DESCRIPTOR_BYTES, 0);
            key.cipher.encrypt(&mut descriptor, 0);
        }
        let (features, key) = (Features::of_new_file(key.is_some()), key.map(|key| key.wrapped));
        Ok(Self { format, features, width: monoid.width(), descriptor, key })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut fields = Vec::new();
        put_uint::<2>(&mut fields, self.width as u64);
        put_field(&mut fields, &self.descriptor);
        if self.format == Format::Three {
            self.features.encode(&mut fields);
        }
        fields.extend(self.key.iter().flatten());
        [MAGIC, &self.format.number().to_le_bytes()[..], &seal(&fields)].concat()
    }

    /// Fails if a handle of a release that lacks `format` is using the file. The caller has the turn.
    pub fn check_upgrade(file: &StoreFile, format: Format) -> Result<()> {
        if (file.writers_of_0_1_present()? && Self::read(file)?.format == Format::One)
            || (format == Format::Three
                && (file.writers_of_0_2_present()? || file.old_readers_present()?))
        {
            return Err(Error::UpgradeRefused { path: file.path.clone(), format: format.number() });
        }
        Ok(())
    }

    /// Gives the header `format`, durably. The caller has the turn. Each header is one sector, and
    /// the one that keeps older releases out goes first.
    pub fn upgrade(file: &StoreFile, format: Format) -> Result<()> {
        Self::check_upgrade(file, format)?;
        let mut header = Self::read(file)?;
        header.features.check_writable(file)?;
        // An upgrade that was cut short may have left the header ahead of the slots.
        header.format = header.format.max(format);
        header.write_both(file, [0, COPY_OFFSET])?;
        file.stay_present();
        Ok(())
    }

    /// The one at the first offset is durable before the other is touched.
    pub(super) fn write_both(&self, file: &StoreFile, offsets: [usize; 2]) -> Result<()> {
        let header = self.encode();
        offsets.into_iter().try_for_each(|offset| {
            file.write_stored(&header, offset as u64)?;
            file.sync()
        })
    }

    /// Writes the second copy anew. The caller has the turn, and syncs.
    pub fn mend_copy(file: &StoreFile) -> Result<()> {
        file.write_stored(&Self::read(file)?.encode(), COPY_OFFSET as u64)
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
        file.read_stored(&mut sector, offset)?;
        // Without the writer's turn, a read may catch a change of the key half way.
        Self::decode(file, &sector).or_else(|error| {
            file.read_stored(&mut sector, offset).map_err(|_| error)?;
            Self::decode(file, &sector)
        })
    }

    fn decode(file: &StoreFile, sector: &[u8]) -> Result<Self> {
        let mut reader = Reader(sector);
        if reader.take(MAGIC.len()) != Some(MAGIC) {
            return Err(Error::NotAStore { path: file.path.clone(), empty: false });
        }
        // Only the magic and the format keep their meaning in later formats.
        let found = reader.uint::<4>().unwrap_or(0) as u32;
        if found > Format::Three.number() {
            return Err(Error::NewerFormat { path: file.path.clone(), found });
        }
        let header = unseal(reader.0).and_then(|(_, fields)| {
            let mut fields = Reader(fields);
            let width = fields.uint::<2>()? as usize;
            let (format, descriptor) = (Format::of(found)?, fields.field()?.to_vec());
            // The checksum does not cover the format, so the length must agree with it.
            let features = match format {
                Format::Three => Features::decode(&mut fields)?,
                _ => fields.0.is_empty().then(Features::default)?,
            };
            let key = match features.has_encryption() {
                true if descriptor.len() != HIDDEN_DESCRIPTOR_BYTES => return None,
                true => Some(*fields.0.first_chunk()?),
                false => None,
            };
            Some(Self { format, features, width, descriptor, key })
        });
        let header = header.ok_or_else(|| file.corrupt("its header fails its checksum"))?;
        header.features.check_readable(file).map(|()| header)
    }
}
