//! How many live keys a session may still delete.
//!
//! A limit holds for more than one session: for all tries of a call, for all peers of a command, and
//! for the last hour of a follower. Those sessions share a [`Tally`].

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::error::Result;
use crate::mutex::lock;
use crate::record::Version;
use crate::store::Store;
use crate::store::replica::Removals;

/// For how long a delete counts against a follower's limit.
const WINDOW_MICROS: u64 = 60 * 60 * 1_000_000;
/// Past the limit, dry runs tell only so many keys apart. Further ones count once for each peer.
const MAX_KEYS_APART: usize = 1 << 20;

/// A number of keys for each tree.
pub(super) type ByTree = BTreeMap<Vec<u8>, u64>;

/// What the sessions that share a limit have counted. Clones share it.
#[derive(Clone, Default)]
pub(super) struct Tally(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    /// The live keys as they were first found, so that no try moves the default limit of the next.
    live: ByTree,
    /// What each sync has deleted, and when.
    deleted: VecDeque<(Version, ByTree)>,
    /// Only where there are several peers.
    foreseen: Option<Foreseen>,
}

/// What dry runs have found that the syncs with all peers would delete, with each key counted once.
#[derive(Default)]
struct Foreseen {
    keys: ByTree,
    hashes: HashSet<u64>,
    hasher: RandomState,
}

impl Tally {
    pub fn of_several_peers() -> Self {
        let counts = Counts { foreseen: Some(Foreseen::default()), ..Counts::default() };
        Self(Arc::new(Mutex::new(counts)))
    }
}

/// One session's count.
#[derive(Clone)]
pub(crate) struct Budget {
    /// The limits and the live keys, with nothing removed.
    limits: Removals,
    counted: Removals,
    /// Whether `counted` alone is within the limits.
    is_within: bool,
    tally: Tally,
    follows: bool,
}

impl Budget {
    pub(super) fn new(limits: Removals, tally: Tally, follows: bool) -> Self {
        Self { counted: limits.clone(), limits, is_within: true, tally, follows }
    }

    /// Takes each tree's live keys in scope, before any is counted.
    pub(super) fn note_live<'a>(&mut self, counts: impl Iterator<Item = (&'a [u8], u64)>) {
        if self.follows {
            self.limits.note_live(counts);
        } else {
            let first = &mut lock(&self.tally.0).live;
            for (tree, live) in counts {
                first.entry(tree.to_vec()).or_insert(live);
            }
            self.limits.note_live(first.iter().map(|(tree, live)| (&tree[..], *live)));
        }
        self.counted = self.limits.clone();
    }

    /// Forgets what it has counted.
    pub(super) fn start_over(&mut self) {
        (self.counted, self.is_within) = (self.limits.clone(), true);
    }

    pub(super) fn could_be_passed(&self) -> bool {
        self.limits.could_pass_limit()
    }

    pub(super) fn is_untouched(&self) -> bool {
        self.counted.is_empty()
    }

    /// Counts a live key that would go, and says whether the session may yet be let to delete it.
    pub(super) fn count(&mut self, tree: &[u8]) -> bool {
        self.is_within &= self.counted.count(tree, 1);
        self.is_within
    }

    /// [`count`](Self::count), for a dry run.
    pub(super) fn foresee(&mut self, tree: &[u8], key: &[u8]) {
        let is_within = self.count(tree);
        let Some(Foreseen { keys, hashes, hasher }) = &mut lock(&self.tally.0).foreseen else {
            return;
        };
        let hash = hasher.hash_one((tree, key));
        if !hashes.contains(&hash) {
            *keys.entry(tree.to_vec()).or_default() += 1;
            hashes.extend((is_within || hashes.len() < MAX_KEYS_APART).then_some(hash));
        }
    }

    /// Fails if what was counted is too much, together with what other sessions have deleted.
    pub(super) fn check(&self) -> Result<()> {
        self.check_with(&lock(&self.tally.0), self.counted.clone())
    }

    /// Has `delete` remove what was counted, unless that is too much. `still_live` says how many of
    /// those keys are there: another peer may have brought the same deletes meanwhile.
    pub(super) fn spend(
        &mut self,
        store: &Store,
        still_live: impl Fn() -> Result<ByTree>,
        delete: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let counted = std::mem::replace(&mut self.counted, self.limits.clone());
        let (mut tally, now) = (self.recent_tally(store), store.now());
        if !self.is_within {
            return self.check_with(&tally, counted);
        }
        let mut going = still_live()?;
        self.check_with(&tally, sum(self.limits.clone(), &going))?;
        let outcome = delete();
        if outcome.is_err() {
            for (tree, left) in still_live().unwrap_or_default() {
                going.entry(tree).and_modify(|keys| *keys = keys.saturating_sub(left));
            }
        }
        tally.deleted.push_back((now, going));
        outcome
    }

    /// Has `delete` remove the keys that are `going` in one commit, unless they are too many. That
    /// says whether it has.
    pub(super) fn spend_at_once(
        &mut self,
        store: &Store,
        going: ByTree,
        delete: impl FnOnce() -> Result<bool>,
    ) -> Result<()> {
        let mut tally = self.recent_tally(store);
        self.check_with(&tally, sum(self.limits.clone(), &going))?;
        tally.deleted.extend(delete()?.then(|| (store.now(), going)));
        Ok(())
    }

    /// The lock is kept to the end of a delete, so that two sessions cannot both take what is left.
    fn recent_tally(&self, store: &Store) -> MutexGuard<'_, Counts> {
        let (mut tally, now) = (lock(&self.tally.0), store.now());
        if self.follows {
            let is_recent = |at: Version| at.as_micros().abs_diff(now.as_micros()) < WINDOW_MICROS;
            tally.deleted.retain(|(at, _)| is_recent(*at));
        }
        tally
    }

    fn check_with(&self, tally: &Counts, mut counted: Removals) -> Result<()> {
        if counted.is_empty() {
            return Ok(());
        }
        if let Some(foreseen) = &tally.foreseen {
            sum(self.limits.clone(), &foreseen.keys).check()?;
        }
        for (tree, keys) in tally.deleted.iter().flat_map(|(_, keys)| keys) {
            counted.count_earlier(tree, *keys);
        }
        counted.check()
    }
}

fn sum(mut removals: Removals, more: &ByTree) -> Removals {
    for (tree, keys) in more {
        removals.count(tree, *keys);
    }
    removals
}
