//! The data key in the two headers: unwrapping it, and wrapping it under another user's key.
//!
//! A change goes to the spare header first. So once the first header has the new key, the old one is
//! gone from both. After a crash between the two, either key opens the file, and the first writer to
//! open it makes its own the only one. That never shuts out the one who has just been let in.

use super::Header;
use super::header::COPY_OFFSET;
use crate::cipher::{Key, Wrapped};
use crate::codec::unseal;
use crate::file::StoreFile;
use crate::mutex::lock;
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
            None => match Self::read_copy(file) {
                Err(error @ Error::Io { .. }) => return Err(error),
                spare => spare.ok().and_then(|spare| key.unwrap(spare.key?)),
            },
            found => found,
        };
        // The header has passed its checksum, so this is no damage.
        let key = file.key.insert(found.ok_or(Error::WrongKey { path })?);
        key.cipher.decrypt(&mut descriptor, 0);
        let descriptor = unseal(&descriptor).map(|(_, descriptor)| descriptor.to_vec());
        descriptor.ok_or_else(|| file.corrupt("its header fails its checksum"))
    }

    /// Makes `key` the only one that opens the file, durably, and says whether another did before.
    /// The caller has the turn.
    pub fn rekey(file: &StoreFile, key: &Key) -> Result<bool> {
        let path = file.path.clone();
        let Some((data, ours)) = file.key.as_ref().zip(own_key(file)?) else {
            return Err(Error::NotEncrypted { path });
        };
        let (header, new) =
            (Self::read(file)?, key.wrap(data).map_err(file.failed("change the key of"))?);
        let present = [header.key, Self::read_copy(file).ok().and_then(|spare| spare.key)];
        // Whoever has changed the key since counts on it, and may have thrown ours away.
        if !present.contains(&Some(ours)) && !present.contains(&Some(new)) {
            return Err(Error::WrongKey { path });
        }
        Self { key: Some(new), ..header }.write_both(file, [COPY_OFFSET, 0])?;
        *lock(&file.rewrapped) = Some(new);
        Ok(present.into_iter().flatten().any(|old| old != new))
    }

    /// If the headers have two keys, one of which has opened `file`, their offsets. That one's is first.
    pub fn split_by_rekey(file: &StoreFile) -> Result<Option<[usize; 2]>> {
        let Some(ours) = own_key(file)? else { return Ok(None) };
        Ok(match keys_in(file).map(|key| key.map(|key| key == ours)) {
            [Some(true), Some(false)] => Some([0, COPY_OFFSET]),
            [Some(false), Some(true)] => Some([COPY_OFFSET, 0]),
            _ => None,
        })
    }

    /// Ends a change of the key that was cut short, and says whether there was one. The caller has the turn.
    pub fn settle_key(file: &StoreFile) -> Result<bool> {
        let Some(offsets) = Self::split_by_rekey(file)? else { return Ok(false) };
        // Both, as a failed sync may have left the one that looks right only in memory.
        Self { key: own_key(file)?, ..Self::read(file)? }.write_both(file, offsets).map(|()| true)
    }

    /// The key for a copy of `file`, so that it opens with what opens the file now.
    pub fn key_for_copy(file: &StoreFile) -> Result<Option<Key>> {
        let Some((key, ours)) = file.key.clone().zip(own_key(file)?) else { return Ok(None) };
        let present = keys_in(file).into_iter().flatten().min_by_key(|it| *it != ours);
        Ok(Some(Key::sharing(key.wrapped_as(present.unwrap_or(ours)))))
    }
}

/// The data key, wrapped by the last user's key that this handle was given.
fn own_key(file: &StoreFile) -> Result<Option<Wrapped>> {
    file.check_process()?;
    Ok(file.key.as_ref().map(|key| lock(&file.rewrapped).unwrap_or(key.wrapped)))
}

/// That of each header which can be read.
fn keys_in(file: &StoreFile) -> [Option<Wrapped>; 2] {
    [Header::read(file), Header::read_copy(file)].map(|header| header.ok()?.key)
}
