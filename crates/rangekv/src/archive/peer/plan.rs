//! What a pass reads of each range, and the walk over it.

use std::collections::{BTreeSet, HashSet};

use super::bookmark::{Bookmark, Leftovers};
use super::meeting::{Key, Meeting};
use super::own::Own;
use crate::archive::claims::Span;
use crate::archive::files::Visit;
use crate::archive::format::{Id, Pack};
use crate::archive::packs::{Merged, Reading};
use crate::archive::states::Lineages;
use crate::error::Result;
use crate::store::Checkpoint;
use crate::store::replica::Arrivals;

/// A merged pack is read in place of more than so many of those that it was merged from.
const MAX_INPUTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Nothing: the fingerprints are equal.
    Equal,
    /// What is new on either side since a bookmark.
    Recent,
    Full,
}

pub(super) struct Stretch {
    pub span: Span,
    pub depth: Depth,
    /// Up to where the stretches that follow it are read alike, so that their blocks may be fetched with its own.
    pub reach: Option<Vec<u8>>,
    /// What the archive claims for it, as long as the pass has found no reason for a store to differ from that.
    pub claim: Option<[u8; 8]>,
}

/// What is new on either side since a bookmark, or was left over then.
pub(super) struct News {
    packs: Vec<Pack>,
    merged: Option<Merged>,
    arrivals: Arrivals,
    next_arrival: Option<Vec<u8>>,
    /// Each item with whether it is doubtful. They descend.
    leftovers: Vec<(Vec<u8>, bool)>,
    pub has_arrivals: bool,
}

impl News {
    /// It reads no pack that `is_bad`, if another will do.
    pub fn since(
        (bookmark, commit): (&Bookmark, Checkpoint),
        meeting: &mut Meeting<'_>,
        lineages: &mut Lineages,
        is_bad: impl Fn(Id) -> bool,
    ) -> Result<Self> {
        let (settled, mut packs) =
            (HashSet::from_iter(bookmark.settled.iter().copied()), BTreeSet::new());
        for &pack in meeting.packs.iter().filter(|pack| !settled.contains(&pack.id)) {
            let inputs =
                lineages.of(&meeting.rules.visit, pack)?.map(|lineage| lineage.beyond(&settled));
            let pays = |inputs: &Vec<Pack>| {
                inputs.len() <= MAX_INPUTS
                    && inputs.iter().map(|it| it.bytes).sum::<u64>() < pack.bytes
                    && !inputs.iter().any(|it| is_bad(it.id))
            };
            packs.extend(inputs.filter(pays).unwrap_or(vec![pack]));
        }
        let Leftovers { doubtful, unsent, .. } = &bookmark.leftovers;
        let listed = doubtful
            .iter()
            .map(|it| (it.clone(), true))
            .chain(unsent.iter().map(|it| (it.clone(), false)));
        let mut leftovers = Vec::from_iter(listed);
        leftovers.sort_by(|one, other| other.cmp(one));
        leftovers.dedup_by(|one, other| one.0 == other.0);
        let mut arrivals = Arrivals::since(commit);
        let next_arrival = arrivals.next(meeting.solo.forest())?;
        let has_arrivals = next_arrival.is_some();
        Ok(Self {
            packs: Vec::from_iter(packs),
            merged: None,
            arrivals,
            next_arrival,
            leftovers,
            has_arrivals,
        })
    }

    pub fn records(&self) -> u64 {
        self.packs.iter().map(|pack| pack.records).sum()
    }

    fn merged(&mut self, visit: &Visit, reading: Reading) -> Result<&mut Merged> {
        let reading = if reading == Reading::AsNewcomer { Reading::All } else { reading };
        let merged =
            self.merged.take().map_or_else(|| Merged::open(visit, &self.packs, reading), Ok)?;
        Ok(self.merged.insert(merged))
    }

    /// Shows `meet` each key of `span` that is new or left over.
    pub fn walk(
        &mut self,
        Stretch { span, reach, .. }: &Stretch,
        meeting: &mut Meeting<'_>,
        meet: Meet<'_>,
    ) -> Result<()> {
        let (visit, reading, end) =
            (meeting.rules.visit.clone(), meeting.reading, reach.as_deref());
        self.merged(&visit, reading)?.seek(&span.from, end)?;
        while self.next_arrival.as_ref().is_some_and(|item| *item < span.from) {
            self.next_arrival = self.arrivals.next(meeting.solo.forest())?;
        }
        while self.leftovers.pop_if(|(item, _)| *item < span.from).is_some() {}
        loop {
            let left = self.leftovers.last().map(|(item, _)| &item[..]);
            let next =
                [self.merged.as_ref().and_then(Merged::item), self.next_arrival.as_deref(), left];
            let Some(item) = next
                .into_iter()
                .flatten()
                .min()
                .filter(|it| span.is_below_end(it))
                .map(<[u8]>::to_vec)
            else {
                return Ok(());
            };
            let has_arrived = self.next_arrival.as_ref() == Some(&item);
            if has_arrived {
                self.next_arrival = self.arrivals.next(meeting.solo.forest())?;
            }
            let left = self
                .leftovers
                .pop_if(|(left, _)| *left == item)
                .map(|(_, is_doubtful)| is_doubtful);
            let mut theirs = self.merged(&visit, reading)?.take(&item, end)?;
            if left == Some(true) {
                theirs = meeting.all()?.take(&item, None)?;
            }
            let own = meeting
                .solo
                .forest()
                .find(&item)?
                .map(|(rank, it)| Own::new(rank, it))
                .transpose()?;
            let (is_new_here, is_whole) = (has_arrived || left.is_some(), left == Some(true));
            meet(meeting, Key { item: &item, own, is_new_here, theirs, is_whole })?;
        }
    }
}

pub(super) type Meet<'a> = &'a mut dyn FnMut(&mut Meeting<'_>, Key<'_>) -> Result<()>;

/// Shows `meet` each key of `span` that either side has.
pub(super) fn walk_all(
    Stretch { span, reach, .. }: &Stretch,
    meeting: &mut Meeting<'_>,
    meet: Meet<'_>,
) -> Result<()> {
    let ((_, mut ranks), end) = (span.fingerprint(meeting.solo.forest())?, reach.as_deref());
    meeting.all()?.seek(&span.from, end)?;
    let mut ours: Option<(Vec<u8>, Own)> = None;
    loop {
        if ours.is_none()
            && let Some(rank) = ranks.next()
            && let Some(record) = meeting.solo.forest().record(rank)?
        {
            ours = Some((record.item.to_vec(), Own::new(rank, record)?));
        }
        let next = meeting.all()?.item().filter(|item| span.is_below_end(item));
        let (item, own) = match ours.take_if(|(item, _)| next.is_none_or(|next| **item <= *next)) {
            Some((item, own)) => (item, Some(own)),
            None => match next {
                Some(next) => (next.to_vec(), None),
                None => return Ok(()),
            },
        };
        let theirs = meeting.all()?.take(&item, end)?;
        meet(meeting, Key { item: &item, own, is_new_here: true, theirs, is_whole: true })?;
    }
}
