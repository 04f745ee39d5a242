//! What a side knows of its peer: what is confirmed, what is held back, and what it has yet to
//! report. This outlasts a link, so that nothing is reported twice.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::error::{Result, SyncError};
use crate::record::{Bytes, RecordRef};
use crate::report::{FutureHorizon, HeldBack, LostGrant, MAX_LISTED, Report, Side, Stranded};
use crate::store::replica::Scopes;
use crate::store::{Checkpoint, Store};
use crate::sync::terms::Unmergeable;

/// A request that the peer confirm a commit. The peer may have lost records since it last did, so
/// only a word of its that comes after the request answers it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ask {
    /// Requests are numbered from one.
    pub number: u64,
    pub commit: Checkpoint,
}

impl Ask {
    /// The one that comes after `last`.
    pub fn after(last: Option<Self>, commit: Checkpoint) -> Self {
        let commit = last.map_or(commit, |last| last.commit.max(commit));
        Self { number: last.map_or(0, |last| last.number) + 1, commit }
    }
}

/// What the peer is known to have of this store's records.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Confirmation {
    /// The latest commit that it has dealt with, durably.
    pub commit: Option<Checkpoint>,
    /// The number of the last request that it has answered.
    answered: u64,
    /// One of the records that it holds back.
    held: Option<HeldBack>,
    /// A tree that the two do not sync.
    left_out: Option<Unmergeable>,
}

impl Confirmation {
    /// Whether the peer has all that was asked for; an error if it has all that it will take.
    pub fn covers(&self, ask: Ask) -> Result<bool> {
        if self.commit < Some(ask.commit) || self.answered < ask.number {
            return Ok(false);
        }
        if let Some(record) = &self.held {
            return Err(SyncError::HeldBack { record: Box::new(record.clone()) }.into());
        }
        self.check_trees().map(|()| true)
    }

    /// Fails as a sync does if a tree is left out.
    pub fn check_trees(&self) -> Result<()> {
        self.left_out.clone().map_or(Ok(()), |tree| Err(tree.error(Report::default())))
    }
}

#[derive(Default)]
pub(crate) struct PeerState {
    pub(super) confirmed: Option<Checkpoint>,
    /// The latest request for a confirmation.
    pub(super) wanted: Option<Ask>,
    /// The number of the last request that is answered, and of the last before the latest sync.
    pub(super) answered: u64,
    pub(super) asked_before_sync: u64,
    /// How many syncs have run to their end, with the peer's word that they are on its disk.
    pub syncs: u64,
    /// Since when the two may have differed. `None` while they are known to be in step.
    pub behind_since: Option<Instant>,
    pub(super) left_out: Option<Unmergeable>,
    /// How often this link has carried only what another had brought already.
    pub(super) needless_rounds: u32,
    /// For each side that holds them back, by tree and key.
    held: [BTreeMap<(Bytes, Bytes), HeldBack>; 2],
    /// The further ones, which there is no room to list.
    unlisted: u64,
    /// The records that a follower has said it does not send, as this side has rejected them before.
    pub withheld: u64,
    pub(super) horizons: Vec<FutureHorizon>,
    stranded: (u64, Vec<Stranded>),
    /// This store's changes that stay here, as their ranges are only pulled. Between two syncs, a key
    /// counts each time that it is written.
    pub unsent: u64,
    /// What the last sync of all that is granted covered.
    granted: Option<Scopes>,
    pub(super) unreported: Report,
}

impl PeerState {
    pub fn confirmation(&self) -> Confirmation {
        let held = self.held_by(Side::There).next().cloned();
        Confirmation {
            commit: self.confirmed,
            answered: self.answered,
            held,
            left_out: self.left_out.clone(),
        }
    }

    /// How many records the two sides hold back.
    pub fn held_back(&self) -> u64 {
        self.unlisted.saturating_add(self.held.iter().map(BTreeMap::len).sum::<usize>() as u64)
    }

    pub fn held_by(&self, side: Side) -> impl Iterator<Item = &HeldBack> + Clone {
        self.held[side as usize].values()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.wanted.map(|ask| ask.commit) > self.confirmed || self.is_asked()
    }

    /// Whether a request waits for any word of the peer's.
    pub fn is_asked(&self) -> bool {
        self.asked() > self.answered
    }

    pub(super) fn asked(&self) -> u64 {
        self.wanted.map_or(0, |ask| ask.number)
    }

    /// Takes a sync for the peer's word that it has all of `commit`.
    pub(super) fn confirm_by_sync(&mut self, commit: Checkpoint) {
        (self.confirmed, self.answered) = (Some(commit), self.asked_before_sync);
    }

    pub(super) fn set_unsent(&mut self, records: u64) {
        self.unreported.unsent += records.saturating_sub(self.unsent);
        self.unsent = records;
    }

    /// Notes what a sync of all that is granted has covered, and has found to be `lost` by itself.
    pub(super) fn set_granted(&mut self, granted: &Scopes, lost: Vec<LostGrant>) {
        let earlier = self.granted.replace(granted.clone());
        let since =
            earlier.map(|it| it.zip(granted, |old, new| old.without(*new)).as_lost_grants());
        self.unreported.lost_grants.extend(since.unwrap_or(lost));
        self.unreported.lost_grants.truncate(MAX_LISTED);
    }

    /// Takes the report of a sync that ran to its end, and so has met all that is held back.
    pub(super) fn add_sync(&mut self, report: Report) {
        let (known, unlisted) =
            (std::mem::take(&mut self.held), std::mem::take(&mut self.unlisted));
        for record in &report.held {
            let place = (record.tree.clone(), record.key.clone());
            if known[record.side as usize].get(&place) == Some(record) {
                self.held[record.side as usize].insert(place, record.clone());
            }
        }
        self.add(&report);
        self.set_unsent(report.unsent);
        // Those that no list has room for can be told apart only by their number.
        let beyond = report.held_back.saturating_sub(report.held.len() as u64);
        self.unlisted = self.unlisted.saturating_add(beyond);
        self.count_as_new(beyond.saturating_sub(unlisted));
        if report.future_horizons != self.horizons {
            self.horizons.clone_from(&report.future_horizons);
            self.unreported.future_horizons = report.future_horizons;
        }
        let stranded = (report.stranded, report.stranded_records);
        if stranded != self.stranded {
            self.stranded = stranded.clone();
            (self.unreported.stranded, self.unreported.stranded_records) = stranded;
        }
    }

    /// Takes the report of a push, or of a sync that broke off.
    pub(super) fn add(&mut self, report: &Report) {
        self.unreported.add_counts(report);
        for record in &report.held {
            let held = &mut self.held[record.side as usize];
            let place = (record.tree.clone(), record.key.clone());
            if held.get(&place) == Some(record) {
                continue;
            }
            if held.len() < MAX_LISTED || held.contains_key(&place) {
                held.insert(place, record.clone());
            } else {
                self.unlisted = self.unlisted.saturating_add(1);
            }
            self.count_as_new(1);
            if self.unreported.held.len() < 2 * MAX_LISTED {
                self.unreported.held.push(record.clone());
            }
        }
    }

    /// Notes that `receiver` has dealt with a record of a push, and has not held it back. It takes
    /// the place of the sender's held-back record of that key, and of the receiver's if it `replaces` that.
    pub(super) fn release(
        &mut self,
        receiver: Side,
        record: RecordRef<'_>,
        replaces: impl FnOnce(&HeldBack) -> bool,
    ) {
        // Until the next sync, the listed records have to stand for the unlisted ones.
        if self.unlisted == 0 {
            let place = (record.tree.into(), record.key.into());
            self.held[receiver as usize].remove(&place);
            let others = &mut self.held[receiver.other() as usize];
            if others.get(&place).is_some_and(replaces) {
                others.remove(&place);
            }
        }
    }

    /// The peer cannot hold back a record that this store has evicted. One that is still here is
    /// enough to refuse a confirmation, so the search ends at the first.
    pub(super) fn release_evicted(&mut self, store: &Store) -> Result<()> {
        while self.unlisted == 0
            && let Some(held) = self.held[Side::There as usize].first_entry()
            && !store.has_record(&held.get().tree, &held.get().key)?
        {
            held.remove();
        }
        Ok(())
    }

    fn count_as_new(&mut self, records: u64) {
        self.unreported.held_back = self.unreported.held_back.saturating_add(records);
    }
}
