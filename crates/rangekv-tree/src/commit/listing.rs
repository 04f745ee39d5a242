//! What a catalog holds for each of its trees.

use crate::codec::Reader;
use crate::file::Pager;
use crate::page::{CAPACITY, ITEM_OVERHEAD, PageNo, Root, STAMP_BYTES};
use crate::{MAX_NOTE_BYTES, Result};

/// One tree's root and note.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub root: Root,
    pub note: Vec<u8>,
}

impl Listing {
    pub fn empty(pager: &Pager) -> Self {
        Self { root: Root::empty(&*pager.monoid), note: Vec::new() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.root.encode(&mut bytes);
        bytes.extend_from_slice(&self.note);
        bytes
    }

    /// Refuses more entries than a file that stops at `end` has room for. Counts are checked on
    /// every step down, so this bounds a scan even if pages have several parents.
    pub fn decode(pager: &Pager, bytes: &[u8], end: PageNo) -> Result<Self> {
        let mut reader = Reader(bytes);
        match Root::decode(&mut reader, pager.width) {
            Some(root) if fits_in(&root, end) && reader.0.len() <= MAX_NOTE_BYTES => {
                Ok(Self { root, note: reader.0.to_vec() })
            }
            _ => Err(pager.file.corrupt("its list of trees is malformed")),
        }
    }
}

/// Whether the pages before `end` could hold as many entries as `root` claims.
pub(crate) fn fits_in(root: &Root, end: PageNo) -> bool {
    root.summary.count <= end.0 * (CAPACITY / (ITEM_OVERHEAD + STAMP_BYTES)) as u64
}
