//! Cursors over a file's commits, which notice another history.
//!
//! A cursor is sealed with the key of its commit's epoch, which never leaves the file. So it shows
//! its holder no commit number, and only a file that has that epoch can read it.

use std::hash::Hasher;

use crate::codec::{set_uint, uint};
use crate::commit::Epoch;
use crate::{CommitNo, Result, Snapshot};

/// A place in one file's history, to be kept anywhere and for any time. It is opaque: all that its
/// bytes show is whether two cursors name the same commit.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HistoryCursor([u8; Self::BYTES]);

impl HistoryCursor {
    /// The length of its encoding.
    pub const BYTES: usize = 20;

    /// Any bytes will do. Those that no snapshot gave are unknown to all.
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        Self(bytes)
    }

    /// Its encoding.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        self.0
    }

    /// A tag over the two numbers, and then each under a mask that is made from the tag.
    fn seal(epoch: Epoch, durable: CommitNo, seen: CommitNo) -> Self {
        let (tag, mut bytes) = (hash(epoch, [0, durable.0, seen.0]), [0; Self::BYTES]);
        set_uint::<8>(&mut bytes, tag);
        set_uint::<6>(&mut bytes[8..], durable.0 ^ hash(epoch, [1, tag, 0]));
        set_uint::<6>(&mut bytes[14..], seen.0 ^ hash(epoch, [2, tag, 0]));
        Self(bytes)
    }

    /// The durable commit and the one that was seen, if it was sealed in `epoch`.
    fn open(self, epoch: Epoch) -> Option<(CommitNo, CommitNo)> {
        let (tag, bytes) = (uint::<8>(&self.0), &self.0);
        let unmask = |at: usize, which: u64| {
            CommitNo(
                uint::<6>(&bytes[at..]) ^ uint::<6>(&hash(epoch, [which, tag, 0]).to_le_bytes()),
            )
        };
        let (durable, seen) = (unmask(8, 1), unmask(14, 2));
        (hash(epoch, [0, durable.0, seen.0]) == tag).then_some((durable, seen))
    }
}

#[allow(deprecated, reason = "it is the standard library's only keyed hash that never changes")]
fn hash(epoch: Epoch, words: [u64; 3]) -> u64 {
    let mut hasher = std::hash::SipHasher::new_with_keys(epoch.key, epoch.first.0);
    words.iter().for_each(|word| hasher.write(&word.to_le_bytes()));
    hasher.finish()
}

impl Snapshot {
    /// A cursor for what this snapshot has, or `None` before format 3. It reads and writes nothing.
    ///
    /// It names the latest commit that was durable as of this one. If this one is deferred, a walk
    /// from the cursor therefore repeats what came since, and the cursor becomes unknown if a power
    /// cut takes this commit.
    #[doc(hidden)]
    pub fn history_cursor(&self) -> Option<HistoryCursor> {
        let epoch = *self.record().history.recent.last()?;
        Some(HistoryCursor::seal(epoch, self.0.head.durable().0, self.commit()))
    }

    /// The commit that `cursor` names, if it was made at this commit or at one that led to it.
    ///
    /// It is `None` for a cursor of another file or history, of a later commit, or from before the
    /// last 2,048 or so handles that have written. It reads up to seven pages.
    #[doc(hidden)]
    pub fn locate(&self, cursor: HistoryCursor) -> Result<Option<CommitNo>> {
        Ok(self.commits_of(cursor)?.map(|(durable, _)| durable))
    }

    /// Like [`locate`](Self::locate), but the very commit that the cursor was made at.
    #[doc(hidden)]
    pub fn locate_exactly(&self, cursor: HistoryCursor) -> Result<Option<CommitNo>> {
        Ok(self.commits_of(cursor)?.map(|(_, seen)| seen))
    }

    fn commits_of(&self, cursor: HistoryCursor) -> Result<Option<(CommitNo, CommitNo)>> {
        self.pager().file.check_process()?;
        let (history, mut end) = (&self.record().history, self.commit().next());
        let mut search = |epochs: &[Epoch]| {
            epochs.iter().rev().find_map(|&epoch| {
                let end = std::mem::replace(&mut end, epoch.first);
                cursor.open(epoch).map(|(durable, seen)| (seen < end).then_some((durable, seen)))
            })
        };
        if let Some(found) = search(&history.recent) {
            return Ok(found);
        }
        Ok(search(&history.read_older(self.pager())?.unwrap_or_default()).flatten())
    }
}
