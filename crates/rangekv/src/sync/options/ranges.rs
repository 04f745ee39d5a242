//! The trees and keys of a sync, as its caller lists them.

use std::collections::BTreeSet;

use super::{Direction, SyncOptions};
use crate::store::replica::{Flow, Scope, Scopes};
use crate::store::{KeyRange, Prefix};
use crate::sync::wire::MAX_RANGES;

/// One of the [ranges](SyncOptions::ranges) of a sync. It has the trees and the direction of the
/// sync's options, unless it is given its own.
#[derive(Clone, Debug)]
#[must_use]
pub struct SyncRange {
    scope: Scope,
    direction: Option<Direction>,
}

impl SyncRange {
    /// The keys in `range`.
    pub fn new(range: impl KeyRange) -> Self {
        let mut scope = Scope::default();
        scope.set_keys(&range.span());
        Self { scope, direction: None }
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self::new(Prefix(prefix))
    }

    /// Covers only these trees. The default tree's name is empty.
    pub fn trees(mut self, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        self.scope.trees =
            Some(BTreeSet::from_iter(names.into_iter().map(|it| it.as_ref().to_vec())));
        self
    }

    /// Which way its records move. A mirror cannot be mixed with other directions.
    pub fn direction(mut self, direction: Direction) -> Self {
        self.direction = Some(direction);
        self
    }
}

impl Direction {
    pub(in crate::sync) fn flow(self) -> Flow {
        match self {
            Self::Both => Flow::BOTH,
            Self::Pull | Self::Mirror => Flow::READ,
            Self::Push => Flow::WRITE,
        }
    }
}

impl SyncOptions {
    /// Each range as it is meant.
    fn listed(&self) -> Vec<(Scope, Direction)> {
        let Some(ranges) = &self.ranges else { return vec![(self.scope.clone(), self.direction)] };
        let filled_in = |SyncRange { scope, direction }: &SyncRange| {
            let trees = scope.trees.clone().or_else(|| self.scope.trees.clone());
            (Scope { trees, ..scope.clone() }, direction.unwrap_or(self.direction))
        };
        ranges.iter().map(filled_in).collect()
    }

    /// The direction that all ranges have, or else both ways.
    pub(crate) fn overall_direction(&self) -> Direction {
        let ranges = self.ranges.iter().flatten();
        let directions = ranges.map(|range| range.direction.unwrap_or(self.direction));
        let all = directions.reduce(|one, other| if one == other { one } else { Direction::Both });
        all.unwrap_or(self.direction)
    }

    /// What makes the ranges useless, if anything.
    pub(in crate::sync) fn problem(&self) -> Option<&'static str> {
        let listed = self.listed();
        let has_mirror = listed.iter().any(|(_, direction)| *direction == Direction::Mirror);
        match listed.len() {
            0 => Some("the list of ranges is empty"),
            count if count > MAX_RANGES => Some("a sync takes up to 4,096 ranges"),
            _ if has_mirror && self.overall_direction() != Direction::Mirror => {
                Some("a mirror cannot share a sync with ranges of another direction")
            }
            _ => listed.iter().find_map(|(scope, _)| scope.problem()),
        }
    }

    /// All that was asked for, whether or not it is granted.
    pub(crate) fn wanted(&self) -> Scopes {
        let flows = self.listed().into_iter().map(|(scope, direction)| (scope, direction.flow()));
        Scopes::union(&Vec::from_iter(flows))
    }

    /// All that is to be synced.
    pub(in crate::sync) fn scopes(&self) -> Scopes {
        match &self.grants {
            None => self.wanted(),
            Some(grants) => self.wanted().zip(grants, |wanted, granted| wanted.and(*granted)),
        }
    }

    /// The ranges that the store is to note as its own, and those that it has asked for in vain.
    pub(in crate::sync) fn own_scopes(&self) -> [Scopes; 2] {
        let scopes = self.part_of.clone().unwrap_or_else(|| self.scopes());
        let refused = self.wanted().zip(&scopes, |wanted, granted| wanted.without(*granted));
        [scopes, refused]
    }

    /// The same sync or diff as several of one range each, for a peer that takes no more.
    pub(in crate::sync) fn apart(&self, is_diff: bool) -> Vec<Self> {
        let (all, overall) = (self.scopes(), self.overall_direction());
        // No key may be in two diffs.
        let ranges = if is_diff { all.map(|flow| flow.as_read()).ranges() } else { all.ranges() };
        let part = |(scope, flow)| {
            let direction = match flow {
                _ if is_diff || overall != Direction::Both => overall,
                Flow::READ => Direction::Pull,
                Flow::WRITE => Direction::Push,
                _ => Direction::Both,
            };
            Self { scope, direction, ranges: None, part_of: Some(all.clone()), ..self.clone() }
        };
        ranges.into_iter().map(part).collect()
    }
}
