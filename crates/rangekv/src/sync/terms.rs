//! The terms of a sync. From the hello and the welcome both sides work out the same things: who
//! sends, which trees are left out, and which horizons will be adopted.

use super::direction::Direction;
use super::greeting::{Inventory, Request};
use super::options::Late;
use super::protocol::Protocol;
use crate::error::SyncError;
use crate::record::{Scheme, Version};
use crate::report::{Report, Side};

pub(super) const MANY_TREES: &str = "a sync of so many purged trees";

/// All that was agreed, as one side sees it.
pub(super) struct Terms {
    pub initiator: bool,
    /// For the initiator, protocol 1 until it is welcomed.
    pub protocol: Protocol,
    pub request: Request,
    /// Whether this side starts a mirror, or its dry run. The peer sees a pull, or a diff.
    pub mirrors: bool,
    /// Whether the live phase comes after the sync.
    pub follows: bool,
    pub ours: Inventory,
    /// Empty for the initiator until it is welcomed.
    pub theirs: Inventory,
    /// Keys the digests of records.
    pub key: [u8; 32],
}

impl Terms {
    pub fn hello(&self, scheme: &Scheme) -> Vec<u8> {
        let mut hello = Vec::new();
        self.request.encode(scheme, &mut hello);
        self.ours.encode(!self.mirrors, &mut hello);
        hello
    }

    /// What made the hello one of protocol 2, until a welcome shows that the peer speaks that.
    pub fn needs_new_peer(&self) -> Option<&'static str> {
        let feature = if self.hands_over() { "a push that evicts" } else { MANY_TREES };
        (self.request.protocol > self.protocol).then_some(feature)
    }

    /// A hand-over compares nothing: all records in scope are sent or offered.
    pub fn hands_over(&self) -> bool {
        self.request.hands_over
    }

    pub fn is_diff(&self) -> bool {
        self.request.direction.is_none()
    }

    /// Whether `side` sends its surplus: as records in a sync, or as their heads in a diff.
    pub fn sends(&self, side: Side) -> bool {
        let initiator = self.initiator == (side == Side::Here);
        match self.request.direction {
            Some(Direction::Both) => true,
            Some(Direction::Push) => initiator,
            Some(Direction::Pull | Direction::Mirror) | None => !initiator,
        }
    }

    /// Whether the sync may write to `side` in order to keep or drop its late records.
    pub fn may_rewrite(&self, side: Side) -> bool {
        self.initiator == (side == Side::Here) || self.request.direction == Some(Direction::Both)
    }

    /// Whether the peer keeps or drops its records that are late here.
    pub fn peer_settles_late(&self) -> bool {
        let late = self.request.late;
        late == Late::Keep || (late == Late::Drop && self.may_rewrite(Side::There))
    }

    /// Whether a record may travel, in either direction.
    pub fn admits(&self, tree: &[u8], key: &[u8]) -> bool {
        let scope = &self.request.scope;
        scope.has_key(key) && scope.has_tree(tree) && !self.leaves_out(tree)
    }

    /// A diff compares even the trees that a sync would leave out.
    pub fn leaves_out(&self, tree: &[u8]) -> bool {
        !self.is_diff() && self.lacks_merge(tree).is_some()
    }

    /// If a sync must leave the tree out: the name of its merge function, and a side that lacks it.
    pub fn lacks_merge(&self, tree: &[u8]) -> Option<(&str, Side)> {
        match (self.ours.merge(tree), self.theirs.merge(tree)) {
            (None, None) => None,
            (Some((name, false)), _) | (None, Some((name, _))) => Some((name, Side::Here)),
            (Some((name, true)), theirs) => {
                (theirs != Some((name, true))).then_some((name, Side::There))
            }
        }
    }

    /// The error that ends a sync from which a tree was left out.
    pub fn merge_error(&self, report: &Report) -> Option<SyncError> {
        if self.is_diff() && !self.mirrors {
            return None;
        }
        let (tree, name, side) = self.left_out_tree()?;
        Some(SyncError::Merge { tree, name, side, report: Box::new(report.clone()) })
    }

    /// The first tree that a sync leaves out, its merge function, and a side that lacks that.
    pub fn left_out_tree(&self) -> Option<(Vec<u8>, String, Side)> {
        self.ours.trees().chain(self.theirs.trees()).find_map(|tree| {
            let (name, side) = self.lacks_merge(tree)?;
            Some((tree.to_vec(), name.to_owned(), side))
        })
    }

    /// The horizons that `side` adopts once it has received everything.
    pub fn adoptions(&self, side: Side) -> impl Iterator<Item = (&[u8], Version)> {
        let (adopter, source, sender) = match side {
            Side::Here => (&self.ours, &self.theirs, Side::There),
            Side::There => (&self.theirs, &self.ours, Side::Here),
        };
        let takes = (self.mirrors || !self.is_diff()) && self.sends(sender);
        let whole = takes && self.request.scope.has_every_key() && !self.hands_over();
        // Only a mirror takes a horizon that is lower than its own.
        let lowered = adopter.trees().filter(|tree| source.horizon(tree) == Version::default());
        let raised = source.trees().filter(|tree| source.horizon(tree) != Version::default());
        let horizons = raised.chain(lowered).map(|tree| (tree, source.horizon(tree)));
        horizons.filter(move |&(tree, horizon)| {
            let (own, merges) = (adopter.horizon(tree), adopter.merge(tree).or(source.merge(tree)));
            whole && merges.is_none() && (horizon > own || (self.mirrors && horizon < own))
        })
    }

    /// Whether the initiator leaves the last turn to the answerer, which adopts horizons and tells
    /// of stranded records only when it has everything.
    pub fn peer_ends(&self) -> bool {
        let pushes = !self.sends(Side::There) && self.protocol == Protocol::Two;
        let may_strand = pushes && self.ours.has_a_horizon() && !self.hands_over();
        self.initiator && (may_strand || self.adoptions(Side::There).next().is_some())
    }

    /// Whether this side looks for its records whose keys the peer lacks. The answerer of a push
    /// does so only for a peer that can be told.
    pub fn looks_for_strays(&self) -> bool {
        let can_tell = self.initiator || self.protocol == Protocol::Two;
        let only_receives = !self.is_diff() && !self.sends(Side::Here) && !self.hands_over();
        only_receives && (self.mirrors || (can_tell && self.theirs.has_a_horizon()))
    }

    /// A salted hash of a record's hash, of which a diff uses the first half.
    pub fn digest(&self, label: &[u8]) -> [u8; 16] {
        let hash = blake3::keyed_hash(&self.key, label);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}
