//! The data key in the two headers: unwrapping it, and wrapping it under another user's key.
//!
//! A change goes to the spare header first. So once the first header has the new key, the old one is
//! gone from both. After a crash between the two, either key opens the file, and the first writer to
//! open it makes its own the only one. That never shuts out the one who has just been let in.

use super::Header;
use super::header::COPY_OFFSET;
use crate::cipher::{DataKey, Key, Wrapped};
use crate::codec::Reader;
use crate::file::StoreFile;
use crate::{Error, Result};

impl Header {
    /// Gives `file` its data key if it is encrypted, and returns the monoid's descriptor.
    pub fn unlock(&self, file: &mut StoreFile, key: Option<&Key>) -> Result<Vec<u8>> {
        let (path, mut descriptor) = (file.path.clone(), self.descriptor.clone());
        let (wrapped, key) = match (self.key, key) {
            (None, None) => return Ok(descriptor),
            (None, Some(_)) => return Err(Error::NotEncrypted { path }),
            (Some(_), None) => return Err(Error::KeyNeeded { path }),
            (Some(wrapped), Some(key)) => (wrapped, key),
        };
        let found = match key.unwrap(wrapped) {
            None => intact_key(Self::read_copy(file))?.and_then(|spare| key.unwrap(spare)),
            found => found,
        };
        // The header has passed its checksum, so this is no damage.
        let key = file.key.insert(found.ok_or(Error::WrongKey { path })?);
        key.cipher.decrypt(&mut descriptor, 0);
        let descriptor = Reader(&descriptor).field().map(<[u8]>::to_vec);
        descriptor.ok_or_else(|| file.corrupt("its header does not fit its key"))
    }

    /// Makes `key` the only one that opens the file, durably, and says whether another did before.
    /// The caller has the turn.
    pub fn rekey(file: &StoreFile, key: &Key) -> Result<bool> {
        let data =
            file.key.as_ref().ok_or_else(|| Error::NotEncrypted { path: file.path.clone() })?;
        let wrapped = key.wrap(data).map_err(file.failed("change the key of"))?;
        let is_new = keys_in(file)?.into_iter().flatten().any(|old| old != wrapped);
        Self::set_key(file, wrapped, [COPY_OFFSET, 0]).map(|()| is_new)
    }

    /// If the headers have two keys, one of which has opened `file`, their offsets. That one's is first.
    pub fn split_by_rekey(file: &StoreFile) -> Result<Option<[usize; 2]>> {
        let Some(DataKey { wrapped: ours, .. }) = file.key else { return Ok(None) };
        Ok(match keys_in(file)?.map(|key| key.map(|key| key == ours)) {
            [Some(true), Some(false)] => Some([0, COPY_OFFSET]),
            [Some(false), Some(true)] => Some([COPY_OFFSET, 0]),
            _ => None,
        })
    }

    /// Ends a change of the key that was cut short. The caller has the turn.
    pub fn settle_key(file: &StoreFile) -> Result<()> {
        let split = Self::split_by_rekey(file)?.zip(file.key.as_ref());
        // Both, as a failed sync may have left the one that looks right only in memory.
        split.map_or(Ok(()), |(offsets, key)| Self::set_key(file, key.wrapped, offsets))
    }

    fn set_key(file: &StoreFile, key: Wrapped, offsets: [usize; 2]) -> Result<()> {
        Self { key: Some(key), ..Self::read(file)? }.write_both(file, offsets)
    }

    /// The key for a copy of `file`, so that it opens with what opens the file now.
    pub fn key_for_copy(file: &StoreFile) -> Result<Option<Key>> {
        let Some(key) = file.key.clone() else { return Ok(None) };
        let present = keys_in(file)?.into_iter().flatten();
        let wrapped = present.min_by_key(|it| *it != key.wrapped).unwrap_or(key.wrapped);
        Ok(Some(Key::sharing(key.wrapped_as(wrapped))))
    }
}

fn keys_in(file: &StoreFile) -> Result<[Option<Wrapped>; 2]> {
    Ok([intact_key(Header::read(file))?, intact_key(Header::read_copy(file))?])
}

fn intact_key(header: Result<Header>) -> Result<Option<Wrapped>> {
    match header {
        Err(error @ Error::Inherited { .. }) => Err(error),
        header => Ok(header.ok().and_then(|header| header.key)),
    }
}
