//! The terms of a sync: what both sides work out alike from the hello and the welcome.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::options::Late;
use super::wire::{Arrival, Payload, Protocol, Request};
use crate::error::{Error, Result, SyncError};
use crate::record::{HoldReason, Rule, Version};
use crate::report::{HeldBack, Report, Side, Stranded};
use crate::store::Store;
use crate::store::replica::{
    Adoption, Flow, Forest, Gate, Hold, Inventory, OwnRecord, Saver, Scopes, Setting,
};

const DIGEST_CONTEXT: &str = "rangekv 1 sync digest key";

/// All that was agreed, as one side sees it. It does not say which job it is for.
pub(super) struct Terms {
    pub initiator: bool,
    /// For the initiator, protocol 1 until it is welcomed.
    pub protocol: Protocol,
    pub scopes: Scopes,
    pub late: Late,
    /// Whether the live phase comes after the sync.
    pub follows: bool,
    pub ours: Inventory,
    /// Empty for the initiator until it is welcomed.
    pub theirs: Inventory,
    /// The trees in scope that are neither compared nor moved.
    pub left_out: BTreeSet<Vec<u8>>,
    /// The horizon of each whole tree, as a peer of an older protocol has been told it.
    pub told: BTreeMap<Vec<u8>, Version>,
    /// Whether frames are packed, and whether the link is worth a higher level.
    pub compresses: bool,
    pub is_slow: bool,
    /// Whether each side commits all that it receives at once.
    pub is_atomic: bool,
    /// Whether the answerer finishes first, and leaves the last word to the initiator.
    pub settles: bool,
    /// What the initiator has said of itself.
    pub their_release: Option<[u64; 3]>,
    /// What the peer's writes pass, with its rights.
    pub gate: Arc<Gate>,
    pub salt: Salt,
    /// Each way that records move in some range.
    flow: Flow,
    /// For this side and for the peer, the ranges that it sends.
    sent: [Scopes; 2],
}

impl Terms {
    /// The answerer knows `theirs` from the start. `material` is what the sync's keys derive from.
    pub fn new(
        request: &Request,
        ours: Inventory,
        theirs: Option<Inventory>,
        material: &[u8],
    ) -> Self {
        let initiator = theirs.is_none();
        let sent_by = |is_initiator| {
            request
                .scopes
                .map(|&flow| if sends(is_initiator, flow) { flow } else { Flow::default() })
        };
        Self {
            initiator,
            protocol: if theirs.is_some() { request.offered() } else { Protocol::One },
            scopes: request.scopes.clone(),
            late: request.late,
            follows: false,
            ours,
            theirs: theirs.unwrap_or_default(),
            left_out: BTreeSet::new(),
            told: BTreeMap::new(),
            flow: request.purpose.flow(),
            sent: [initiator, !initiator].map(sent_by),
            compresses: false,
            is_slow: request.metered,
            is_atomic: false,
            settles: false,
            their_release: None,
            gate: Arc::default(),
            salt: Salt(blake3::derive_key(DIGEST_CONTEXT, material)),
        }
    }

    /// Whether `side` sends its surplus, the records that the other lacks, in some range.
    pub fn sends(&self, side: Side) -> bool {
        self.sends_in(side, self.flow)
    }

    /// Whether it does in a range that has `flow`.
    pub fn sends_in(&self, side: Side, flow: Flow) -> bool {
        sends(self.is_initiator(side), flow)
    }

    /// Whether there is a range that `side` receives and does not send.
    pub fn only_receives_some(&self, side: Side) -> bool {
        self.scopes.values().any(|&flow| flow.is_any() && !self.sends_in(side, flow))
    }

    fn is_initiator(&self, side: Side) -> bool {
        self.initiator == (side == Side::Here)
    }

    fn inventory(&self, side: Side) -> &Inventory {
        if side == Side::Here { &self.ours } else { &self.theirs }
    }

    /// Whether the sync may write to `side` in order to keep or drop its late record.
    pub fn may_rewrite(&self, side: Side, tree: &[u8], key: &[u8]) -> bool {
        self.is_initiator(side) || *self.scopes.get(tree, key) == Flow::BOTH
    }

    /// Whether [`Late::Drop`] removes the record of a `holder` that is late for the other side.
    ///
    /// A store with no tables cannot know that it was full when it purged. So one that has them takes
    /// its word only if it has itself asked for the drop, and that store has something in scope.
    pub fn may_drop(&self, holder: Side, tree: &[u8], key: &[u8], version: Version) -> bool {
        let purger = self.inventory(holder.other());
        let is_trusted = purger.has_tables
            || !self.inventory(holder).has_tables
            || (self.is_initiator(holder) && purger.records > 0);
        is_trusted && purger.has_deleted(tree, key, version) && self.may_rewrite(holder, tree, key)
    }

    /// Whether the peer keeps or drops a record of its own that is late here.
    pub fn peer_settles(&self, tree: &[u8], key: &[u8], version: Version) -> bool {
        let knows =
            self.protocol == Protocol::Three || self.told.get(tree).is_some_and(|at| version < *at);
        knows
            && (self.late == Late::Keep
                || (self.late == Late::Drop && self.may_drop(Side::There, tree, key, version)))
    }

    /// Whether a record that was held back is one that it is safe to advise dropping.
    pub fn can_drop(&self, held: &HeldBack) -> bool {
        held.reason == HoldReason::Late
            && self.inventory(held.side).has_tables
            && self.may_drop(held.side.other(), &held.tree, &held.key, held.version)
    }

    /// Whether a firm horizon says that a stranded record was deleted.
    pub fn is_firm(&self, stranded: &Stranded) -> bool {
        let source = self.inventory(stranded.side.other());
        source.has_tables && source.has_deleted(&stranded.tree, &stranded.key, stranded.version)
    }

    /// Whether `side` may send a record.
    pub fn admits(&self, side: Side, tree: &[u8], key: &[u8]) -> bool {
        self.sent[side as usize].get(tree, key).is_any() && !self.left_out.contains(tree)
    }

    /// The trees whose records cannot move, each with its merge function and a side that lacks that.
    pub fn unmergeable(&self) -> impl Iterator<Item = Unmergeable> {
        let merging = self.ours.merges.keys().chain(self.theirs.merges.keys());
        merging.chain(self.ours.documents.symmetric_difference(&self.theirs.documents)).filter_map(
            |tree| {
                let (name, side) = self.ours.lacks_merge(&self.theirs, tree)?;
                Some(Unmergeable { tree: tree.to_vec(), name: name.to_owned(), side })
            },
        )
    }

    /// A tree with no records holds documents if the peer's does. The answerer takes a tree that the
    /// hello does not list for such a one, so the initiator has to fail if it is not.
    pub fn agree_on_documents(&mut self, forest: &Forest) -> Result<()> {
        let Self { ours, theirs, initiator, .. } = self;
        if !ours.has_tables || !theirs.has_tables {
            return Ok(());
        }
        for tree in Arc::clone(&theirs.documents).difference(&Arc::clone(&ours.documents)) {
            if forest.is_blank(tree)? {
                ours.add_documents(tree);
            } else if *initiator && ours.merge(tree).is_none() {
                return Err(SyncError::NotDocuments { tree: tree.clone() }.into());
            }
        }
        for tree in Arc::clone(&ours.documents).iter().filter(|_| !*initiator) {
            if theirs.merge(tree).is_none() {
                theirs.add_documents(tree);
            }
        }
        Ok(())
    }

    /// Whether the peer's record, which is whole or an offer, is the same as ours.
    pub fn is_same(&self, store: &Store, ours: OwnRecord<'_>, theirs: Arrival<'_>) -> Result<bool> {
        Ok(theirs.precedence() == ours.precedence()
            && match theirs.payload {
                Payload::Offer(offer) => self.salt.digest(ours.label()).starts_with(offer.digest),
                _ => store.label_of(theirs.whole()?) == ours.label(),
            })
    }

    /// For each commit of the peer's records.
    pub fn setting(&self, on_replace: Option<&Saver>) -> Setting {
        let (gate, documents) = (Arc::clone(&self.gate), Arc::clone(&self.ours.documents));
        Setting { on_replace: on_replace.cloned(), gate, documents }
    }

    /// Holds back a record that was only offered, and so meets no transaction.
    pub fn audit_offer(&self, place: (&[u8], &[u8], Version), reason: HoldReason) -> Result<Hold> {
        self.gate.report(self.gate.entry(place, false, Some(reason)).as_slice())?;
        Ok(reason.into())
    }

    /// What `side` may claim once it has received everything by `rule`.
    pub fn adoption(&self, side: Side, rule: Rule) -> Adoption<'_> {
        let is_initiator = self.is_initiator(side);
        Adoption {
            receiver: self.inventory(side),
            source: self.inventory(side.other()),
            is_initiator,
            knows_lacks: is_initiator || self.protocol == Protocol::Three,
            scopes: &self.sent[side.other() as usize],
            rule,
        }
    }

    /// Whether our value of a key may take part in sparing the peer bytes, which tells it of that value.
    pub fn may_reveal(&self, tree: &[u8], key: &[u8]) -> bool {
        self.gate.rights.as_ref().is_none_or(|rights| rights.get(tree, key).reads)
    }
}

/// Keys the hashes that travel in one sync.
#[derive(Clone, Copy)]
pub(super) struct Salt([u8; 32]);

impl Salt {
    /// A salted hash of a record's hash, of which the wire mostly has only the start.
    pub fn digest(&self, label: &[u8]) -> [u8; 16] {
        let hash = blake3::keyed_hash(&self.0, label);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }

    /// For the hashes of chunks.
    pub fn seed(&self) -> u64 {
        u128::from_le_bytes(self.digest(b"")) as u64
    }
}

fn sends(is_initiator: bool, flow: Flow) -> bool {
    if is_initiator { flow.writes } else { flow.reads }
}

#[derive(Clone, PartialEq)]
pub(super) struct Unmergeable {
    pub tree: Vec<u8>,
    pub name: String,
    pub side: Side,
}

impl Unmergeable {
    /// The error of a sync that has left the tree out, and done what `report` says.
    pub fn error(self, report: Report) -> Error {
        let Self { tree, name, side } = self;
        SyncError::Merge { tree, name, side, report: Box::new(report) }.into()
    }
}
