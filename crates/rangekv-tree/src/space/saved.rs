//! Saving the free space and loading it.
//!
//! Each commit saves it as a base, in pages of its own, and a short log of later steps in its root
//! slot. A small commit thus writes no page for it. A full log is appended to a copy of the base,
//! until that has grown by a quarter. So the saved steps mostly only get longer, and a handle follows
//! another's commits by replaying those that are new.

use super::extents::coalesce;
use super::step::Step;
use super::{Extent, Space};
use crate::Result;
use crate::codec::Reader;
use crate::page::{Blob, FRONT_PAGES, PageNo};

/// What a root slot has room for, beside the widest label and the longest note.
pub(crate) const MAX_LOG_BYTES: usize = 2000;

/// A log stops growing at this length, and is then of no use.
const LOST_LOG_BYTES: usize = 8 * MAX_LOG_BYTES;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SavedSpace {
    pub base: Option<Blob>,
    pub log: Vec<u8>,
}

impl Space {
    /// What a commit saved, or `None` if that is malformed. `known` is that of an earlier commit.
    pub fn load(
        saved: &SavedSpace,
        known: Option<Self>,
        read: impl FnOnce(Blob) -> Result<Vec<u8>>,
    ) -> Result<Option<Self>> {
        let mut space = known.unwrap_or_else(Self::new);
        // How many bytes of the base and of the log are behind `space`, if it is on their way.
        let done = if space.saved.base == saved.base {
            saved
                .log
                .starts_with(&space.saved.log)
                .then_some((space.base.len(), space.saved.log.len()))
        } else {
            let base = saved.base.map_or(Ok(Vec::new()), read)?;
            let old = std::mem::replace(&mut space.base, base);
            let rest = space.base.strip_prefix(&old[..]);
            let goes_on = rest.is_some_and(|rest| rest.starts_with(&space.saved.log));
            goes_on.then_some((old.len() + space.saved.log.len(), 0))
        };
        let base = std::mem::take(&mut space.base);
        let (mut space, (in_base, in_log)) =
            done.map_or_else(|| (Self::new(), (0, 0)), |done| (space, done));
        let replayed =
            space.replay(&base[in_base..]).and_then(|()| space.replay(&saved.log[in_log..]));
        space.saved.log.clone_from(&saved.log);
        space.set_base(saved.base, base);
        Ok(replayed.map(|()| space))
    }

    fn replay(&mut self, steps: &[u8]) -> Option<()> {
        let (mut reader, mut given) = (Reader(steps), Vec::new());
        while !reader.0.is_empty() {
            match Step::decode(&mut reader)? {
                Step::Give(extent) => given.push(extent),
                step => {
                    self.give(&given)?;
                    given.clear();
                    self.apply(step)?;
                }
            }
        }
        self.give(&given)
    }

    pub(super) fn record(&mut self, step: Step) -> Option<()> {
        if self.saved.log.len() < LOST_LOG_BYTES {
            step.encode(&mut self.saved.log);
        }
        self.apply(step)
    }

    pub fn log_is_full(&self) -> bool {
        self.saved.log.len() > MAX_LOG_BYTES
    }

    /// Restarts the log. Returns the new base to store, which is empty if all fits in the log.
    pub fn rebase(&mut self, afresh: bool) -> Vec<u8> {
        let (mut steps, log) =
            (std::mem::take(&mut self.base), std::mem::take(&mut self.saved).log);
        let runs = self.free.runs() + self.held.values().map(Vec::len).sum::<usize>();
        // A short run takes a byte and its first page's number.
        let least_bytes = runs * (2 + self.end.0.ilog2() as usize / 7);
        if !afresh && log.len() < LOST_LOG_BYTES && steps.len() + log.len() < least_bytes * 5 / 4 {
            steps.extend_from_slice(&log);
            return steps;
        }
        steps.clear();
        let start = PageNo(FRONT_PAGES);
        Step::Take(Extent { start, pages: self.end.0 - start.0 }).encode(&mut steps);
        self.free.iter().for_each(|extent| Step::Give(extent).encode(&mut steps));
        for (&readers, extents) in &mut self.held {
            coalesce(extents);
            Step::Group(readers).encode(&mut steps);
            extents.iter().for_each(|&extent| Step::Hold(extent).encode(&mut steps));
        }
        Step::Group(self.group).encode(&mut steps);
        if steps.len() <= MAX_LOG_BYTES / 2 {
            std::mem::swap(&mut self.saved.log, &mut steps);
        }
        steps
    }

    /// Hears where the base's `steps` are stored.
    pub fn set_base(&mut self, blob: Option<Blob>, steps: Vec<u8>) {
        (self.saved.base, self.base) = (blob, steps);
    }
}
