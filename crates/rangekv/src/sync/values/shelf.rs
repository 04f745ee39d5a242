//! The bytes that have been fetched of one value. They wait in memory only briefly, and then go to a
//! leftover in the store, where they outlast the link and the process.

use crate::error::Result;
use crate::record::Version;
use crate::store::replica::{LeftoverName, Leftovers, Part, Source, Wait};

/// A run of the fetched bytes, and where it lies.
struct Stretch {
    source: Source,
    at: usize,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Shelf {
    /// The leftover that grows, and its length. `None` for a value that is kept in memory.
    leftover: Option<(LeftoverName, usize)>,
    /// Whether it has more of other values than is of use, and so is to start anew.
    is_stale: bool,
    /// Whether the last stretch lies in it.
    is_begun: bool,
    stored: Vec<Stretch>,
    pub buffer: Vec<u8>,
}

impl Shelf {
    pub fn onto(name: LeftoverName, bytes: usize, is_stale: bool) -> Self {
        Self { leftover: Some((name, bytes)), is_stale, ..Self::default() }
    }

    pub fn has_stored(&self) -> bool {
        !self.stored.is_empty()
    }

    pub fn can_store(&self) -> bool {
        self.leftover.is_some() && !self.buffer.is_empty()
    }

    /// Empties the buffer. Says whether another sync has written to the leftover, in which case this
    /// one goes on in one of its own.
    pub fn store(
        &mut self,
        leftovers: &Leftovers,
        record: (&[u8], Version),
        wait: Wait<'_>,
    ) -> Result<bool> {
        let (Some((name, bytes)), mut is_crowded) = (&mut self.leftover, false) else {
            return Ok(false);
        };
        if std::mem::take(&mut self.is_stale) {
            leftovers.discard(name, wait)?;
            *bytes = 0;
        }
        while !leftovers.append(name, record, *bytes, &self.buffer, wait)? {
            (*name, *bytes) =
                (LeftoverName::new(record.0, Some(fastrand::u128(..).to_le_bytes())), 0);
            (self.is_begun, is_crowded) = (false, true);
        }
        let is_begun = std::mem::replace(&mut self.is_begun, true);
        let (at, earlier) =
            self.stored.pop_if(|_| is_begun).map_or((*bytes, 0), |it| (it.at, it.bytes));
        let added = std::mem::take(&mut self.buffer).len();
        self.stored.push(Stretch {
            source: leftovers.get(name)?.open(),
            at,
            bytes: earlier + added,
        });
        *bytes += added;
        Ok(is_crowded)
    }

    /// Adds its own to `sources`, and gives the parts of them that make the fetched bytes.
    pub fn into_parts(self, sources: &mut Vec<Source>) -> Vec<Part> {
        let last =
            Stretch { at: 0, bytes: self.buffer.len(), source: Source::of_bytes(self.buffer) };
        let part = |Stretch { source, at, bytes }| {
            sources.push(source);
            Part { source: sources.len() - 1, at, bytes }
        };
        self.stored.into_iter().chain([last]).map(part).collect()
    }
}
