//! The terms of a sync: what both sides work out alike from the hello and the welcome.

use std::collections::BTreeSet;

use super::options::Late;
use super::wire::{Protocol, Request};
use crate::error::{Error, SyncError};
use crate::record::Rule;
use crate::report::{Report, Side};
use crate::store::replica::{Adoption, Inventory, Scope};

const DIGEST_CONTEXT: &str = "rangekv 1 sync digest key";

/// All that was agreed, as one side sees it. It does not say which job it is for.
pub(super) struct Terms {
    pub initiator: bool,
    /// For the initiator, protocol 1 until it is welcomed.
    pub protocol: Protocol,
    pub scope: Scope,
    pub late: Late,
    /// Whether the live phase comes after the sync.
    pub follows: bool,
    pub ours: Inventory,
    /// Empty for the initiator until it is welcomed.
    pub theirs: Inventory,
    /// The trees in scope that are neither compared nor moved.
    pub left_out: BTreeSet<Vec<u8>>,
    /// Whether the answerer sends its surplus, and whether the initiator does.
    senders: [bool; 2],
    /// Keys the digests of records.
    key: [u8; 32],
}

impl Terms {
    /// The answerer knows `theirs` from the start. `material` is what the sync's keys derive from.
    pub fn new(
        request: &Request,
        ours: Inventory,
        theirs: Option<Inventory>,
        material: &[u8],
    ) -> Self {
        Self {
            initiator: theirs.is_none(),
            protocol: if theirs.is_some() { request.offered() } else { Protocol::One },
            scope: request.scope.clone(),
            late: request.late,
            follows: false,
            ours,
            theirs: theirs.unwrap_or_default(),
            left_out: BTreeSet::new(),
            senders: [request.purpose.reads(), request.purpose.writes()],
            key: blake3::derive_key(DIGEST_CONTEXT, material),
        }
    }

    /// Whether `side` sends its surplus: the records that the other lacks.
    pub fn sends(&self, side: Side) -> bool {
        self.senders[usize::from(self.initiator == (side == Side::Here))]
    }

    /// Whether the sync may write to `side` in order to keep or drop its late records.
    pub fn may_rewrite(&self, side: Side) -> bool {
        self.initiator == (side == Side::Here) || self.senders == [true; 2]
    }

    /// Whether the peer keeps or drops its records that are late here.
    pub fn peer_settles_late(&self) -> bool {
        self.late == Late::Keep || (self.late == Late::Drop && self.may_rewrite(Side::There))
    }

    /// Whether a record may travel, in either direction.
    pub fn admits(&self, tree: &[u8], key: &[u8]) -> bool {
        self.scope.has_key(key) && self.scope.has_tree(tree) && !self.left_out.contains(tree)
    }

    /// The trees whose records cannot move, each with its merge function and a side that lacks that.
    pub fn unmergeable(&self) -> impl Iterator<Item = Unmergeable> {
        self.ours.trees().chain(self.theirs.trees()).filter_map(|tree| {
            let (name, side) = self.ours.lacks_merge(&self.theirs, tree)?;
            Some(Unmergeable { tree: tree.to_vec(), name: name.to_owned(), side })
        })
    }

    /// What `side` may claim once it has received everything by `rule`.
    pub fn adoption(&self, side: Side, rule: Rule) -> Adoption<'_> {
        let (receiver, source) = match side {
            Side::Here => (&self.ours, &self.theirs),
            Side::There => (&self.theirs, &self.ours),
        };
        let is_initiator = self.initiator == (side == Side::Here);
        Adoption { receiver, source, is_initiator, scope: &self.scope, rule }
    }

    /// A salted hash of a record's hash, of which a diff uses the first half.
    pub fn digest(&self, label: &[u8]) -> [u8; 16] {
        let hash = blake3::keyed_hash(&self.key, label);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}

#[derive(Clone, PartialEq)]
pub(super) struct Unmergeable {
    pub tree: Vec<u8>,
    name: String,
    side: Side,
}

impl Unmergeable {
    /// The error of a sync that has left the tree out, and done what `report` says.
    pub fn error(self, report: Report) -> Error {
        let Self { tree, name, side } = self;
        SyncError::Merge { tree, name, side, report: Box::new(report) }.into()
    }
}
