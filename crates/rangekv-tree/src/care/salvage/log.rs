//! What is intact in the log of a file that does not open.

use super::Start;
use crate::commit::Commit;
use crate::file::Pager;
use crate::log::{Logged, Ring, Stream};
use crate::page::{FRONT_PAGES, PageNo};
use crate::{CommitNo, PAGE_BYTES};

/// The writes of a log, as far as they can be read.
#[derive(Default)]
pub(super) struct Remains {
    pub log: Logged,
    /// If records are lost: the last commit before them. A lost one may have said that a write of that
    /// commit, or of an earlier one, was folded in.
    pub gap_after: Option<CommitNo>,
}

impl Remains {
    /// `settled` is a commit that the file is known to have had. What cannot be read counts as lost.
    pub fn of(pager: &Pager, start: Start<'_>, settled: CommitNo) -> Self {
        let (commit, ring, up_to) = match start {
            Start::At(commit) => (Some(commit), commit.ring, commit.number),
            Start::Search { up_to, .. } => (None, find_ring(pager), up_to),
        };
        let mut remains = Self::default();
        if let Some(ring) = ring {
            remains.replay(pager, ring, commit, up_to);
            if commit.is_some_and(|it| remains.log.number.max(it.number) < settled) {
                remains.gap_after = Some(remains.log.number);
            }
        }
        remains
    }

    /// Goes once round the ring. Older rounds have lower numbers. No slot after `up_to` was committed.
    fn replay(&mut self, pager: &Pager, ring: Ring, commit: Option<&Commit>, up_to: CommitNo) {
        let (mut stream, mut position) = (Stream::new(&pager.file, ring), ring.start);
        let (vouched, slot) = commit.map_or((0, CommitNo(0)), |it| (ring.end.position, it.number));
        let mut expected = position;
        while position < ring.limit() {
            let after =
                if position < vouched { self.log.number } else { self.log.number.max(slot) };
            let (limit, most) = match position < vouched {
                true => (vouched, slot),
                false => (ring.limit(), CommitNo(after.0.max(ring.birth.0) + MAX_LEAP)),
            };
            position =
                match stream.search(position..limit, |number| number > after && number <= most) {
                    Ok(Some(found)) => found,
                    Ok(None) => {
                        position = limit;
                        continue;
                    }
                    Err(_) => {
                        position = (position + 1).next_multiple_of(PAGE_BYTES as u64);
                        continue;
                    }
                };
            let Ok(Some(record)) = stream.record(position) else { break };
            // A power cut may have left the records of another history beyond the last.
            let is_ours =
                position < vouched || commit.is_none_or(|it| record.stands_alone(it.epoch()));
            let before = self.log.number;
            if is_ours
                && (record.number() <= up_to || !record.needs_slot())
                && self.log.apply(record, pager.width).is_some()
            {
                self.gap_after = if position == expected { self.gap_after } else { Some(before) };
                expected = record.end_from(position).position;
            }
            position = record.end_from(position).position;
        }
        if expected < vouched {
            self.gap_after = Some(self.log.number);
        }
    }
}

/// No record's number is further ahead of the one before it, or of its ring's.
const MAX_LEAP: u64 = 1 << 40;

/// The ring that was made last, by its label, with its start at its oldest record.
fn find_ring(pager: &Pager) -> Option<Ring> {
    let pages = FRONT_PAGES..pager.file.size().ok()? / PAGE_BYTES as u64;
    let rings = pages.filter_map(|page| Ring::from_label(&pager.file, PageNo(page)));
    let ring = rings.max_by_key(|ring| ring.birth)?;
    let (mut stream, mut position, mut oldest) = (Stream::new(&pager.file, ring), 0, None);
    let is_possible =
        |number: CommitNo| (ring.birth.0..ring.birth.0 + MAX_LEAP).contains(&number.0);
    while let Ok(Some(found)) = stream.search(position..ring.capacity(), is_possible)
        && let Ok(Some(record)) = stream.record(found)
    {
        oldest = oldest.into_iter().chain([(record.number(), found)]).min();
        position = record.end_from(found).position;
    }
    Some(Ring { start: oldest?.1, ..ring })
}
