//! Which history a commit belongs to.
//!
//! A number alone does not name a commit: a copy of the file, and a file that has lost commits to a
//! power cut, go on to use the same numbers for other ones. So commits are grouped in *epochs*, each
//! with a random key. A handle's first commit begins one. Only handles of the file in which an epoch
//! began ever add to it, so a key and a number together name one commit in all copies of the file.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use smallvec::SmallVec;

use crate::Result;
use crate::codec::{Reader, put_uint};
use crate::error::catch_damage;
use crate::file::Pager;
use crate::page::{Blob, CommitNo};

/// As many as a slot has room for when all its other fields are at their longest.
const RECENT_EPOCHS: usize = 4;

/// The most that are remembered besides. They take seven pages.
const OLDER_EPOCHS: usize = 2048;

/// The commits from `first` up to the first of the next epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Epoch {
    pub first: CommitNo,
    pub key: u64,
}

impl Epoch {
    const BYTES: usize = 14;

    fn encode(&self, out: &mut Vec<u8>) {
        put_uint::<6>(out, self.first.0);
        put_uint::<8>(out, self.key);
    }

    fn decode(fields: &mut Reader<'_>) -> Option<Self> {
        Some(Self { first: CommitNo(fields.uint::<6>()?), key: fields.uint::<8>()? })
    }
}

/// The epochs up to a commit, oldest first, with no gap between them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    pub older: Option<Blob>,
    /// Those in the slot. The last is the commit's own.
    pub recent: SmallVec<[Epoch; RECENT_EPOCHS]>,
}

impl History {
    pub const MAX_BYTES: usize = Blob::BYTES + 1 + RECENT_EPOCHS * Epoch::BYTES;

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.older.unwrap_or_default().encode());
        out.push(self.recent.len() as u8);
        self.recent.iter().for_each(|epoch| epoch.encode(out));
    }

    pub fn decode(fields: &mut Reader<'_>) -> Option<Self> {
        let older = Some(Blob::decode(fields.take(Blob::BYTES)?)).filter(|blob| blob.len > 0);
        let count =
            fields.uint::<1>().filter(|count| (1..=RECENT_EPOCHS as u64).contains(count))?;
        let recent = (0..count).map(|_| Epoch::decode(fields)).collect::<Option<_>>()?;
        older
            .is_none_or(|blob| blob.len <= OLDER_EPOCHS * Epoch::BYTES)
            .then_some(Self { older, recent })
    }

    /// `None` if they are damaged, which is the same as having forgotten them.
    pub fn read_older(&self, pager: &Pager) -> Result<Option<Vec<Epoch>>> {
        let Some(blob) = self.older else { return Ok(Some(Vec::new())) };
        Ok(catch_damage(pager.blob(blob))?.ok().map(|bytes| {
            let mut fields = Reader(&bytes);
            std::iter::from_fn(|| Epoch::decode(&mut fields)).collect()
        }))
    }

    /// Whether the slot has no room for another epoch.
    pub fn is_full(&self) -> bool {
        self.recent.len() == RECENT_EPOCHS
    }

    /// The bytes of a blob to replace `older`. With `all`, the recent epochs move into it.
    pub fn gather(&mut self, pager: &Pager, all: bool) -> Result<Vec<u8>> {
        let (mut epochs, mut bytes) = (self.read_older(pager)?.unwrap_or_default(), Vec::new());
        if all {
            epochs.extend(self.recent.drain(..));
        }
        let kept = &epochs[epochs.len().saturating_sub(OLDER_EPOCHS)..];
        kept.iter().for_each(|epoch| epoch.encode(&mut bytes));
        Ok(bytes)
    }

    pub fn begin_epoch(&mut self, first: CommitNo) {
        // The hasher has a secret seed from the system, which a child of `fork` inherits.
        let random = || RandomState::new().hash_one((SystemTime::now(), std::process::id()));
        // A fuzzer's run must depend on its input alone.
        let key = if cfg!(fuzzing) { first.0 } else { random() };
        self.recent.push(Epoch { first, key });
    }
}
