//! A value that is read in parts, so that a large one need not be in memory.

use std::fmt;

use xxhash_rust::xxh3::Xxh3Default;

use crate::file::Purpose;
use crate::page::Blob;
use crate::{Bytes, Label, Result, Tree};

/// A value up to this size is read at once.
const WHOLE_BYTES: usize = 64 << 10;

/// All that a leaf says of an entry.
#[doc(hidden)]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EntryHead {
    /// See [`Entry::stamp`](crate::Entry::stamp).
    pub stamp: u64,
    /// `None` without a value.
    pub value_bytes: Option<usize>,
    /// See [`EntryRef::label`](crate::EntryRef::label).
    pub label: Label,
}

/// A value of a snapshot, which it keeps alive.
///
/// One checksum covers all of a large value. So only a pass that reads it in order, from its start
/// to its end, is checked, and damage fails the last read. Any other read may give wrong bytes.
#[doc(hidden)]
pub struct ValueReader(Place);

enum Place {
    Memory(Bytes),
    File(Box<Outside>),
}

struct Outside {
    tree: Tree,
    blob: Blob,
    hasher: Xxh3Default,
    hashed_bytes: usize,
}

impl Tree {
    /// The entry with this key. Reads no value.
    #[doc(hidden)]
    pub fn head(&self, key: &[u8]) -> Result<Option<EntryHead>> {
        self.find(key, |entry| EntryHead {
            stamp: entry.stamp(),
            value_bytes: entry.is_live().then(|| entry.value_bytes()),
            label: Label::from_bytes(entry.label()),
        })
    }

    /// The value of the entry with this key.
    #[doc(hidden)]
    pub fn open_value(&self, key: &[u8]) -> Result<Option<ValueReader>> {
        let found = self.find(key, |entry| entry.cell.body.blob().ok_or_else(|| entry.value()))?;
        let place = match found {
            None => None,
            Some(Err(in_leaf)) => in_leaf?.map(Place::Memory),
            Some(Ok(blob)) if blob.len <= WHOLE_BYTES => {
                Some(Place::Memory(self.pager().large_value(blob, Purpose::Scan)?))
            }
            Some(Ok(blob)) => {
                let (tree, hasher) = (self.clone(), Xxh3Default::new());
                Some(Place::File(Box::new(Outside { tree, blob, hasher, hashed_bytes: 0 })))
            }
        };
        Ok(place.map(ValueReader))
    }
}

impl ValueReader {
    /// The length of the value.
    pub fn bytes(&self) -> usize {
        match &self.0 {
            Place::Memory(value) => value.len(),
            Place::File(outside) => outside.blob.len,
        }
    }

    /// Fills `part` from `offset` on.
    ///
    /// # Panics
    ///
    /// If that is not all within the value.
    pub fn read(&mut self, offset: usize, part: &mut [u8]) -> Result<()> {
        assert!(offset + part.len() <= self.bytes(), "a read past the end of a value");
        match &mut self.0 {
            Place::Memory(value) => part.copy_from_slice(&value[offset..][..part.len()]),
            Place::File(outside) => outside.read(offset, part)?,
        }
        Ok(())
    }
}

impl Outside {
    fn read(&mut self, offset: usize, part: &mut [u8]) -> Result<()> {
        let (pager, blob) = (self.tree.pager(), self.blob);
        pager.part_of_blob(blob, offset, part)?;
        if offset == 0 {
            self.hasher.reset();
        } else if offset != self.hashed_bytes {
            return Ok(());
        }
        self.hasher.update(part);
        self.hashed_bytes = offset + part.len();
        let is_sound = || cfg!(fuzzing) || self.hasher.digest() == blob.at.checksum;
        if self.hashed_bytes < blob.len || is_sound() {
            Ok(())
        } else {
            Err(pager.damaged_data(blob))
        }
    }
}

impl fmt::Debug for ValueReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueReader").field("bytes", &self.bytes()).finish_non_exhaustive()
    }
}
