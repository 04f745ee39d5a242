//! The hello and the welcome: what the initiator asks for, and what each side says of its trees.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};
use rangekv_tree::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES};

use super::direction::Direction;
use super::options::Late;
use super::protocol::{LIVE_MARKER, MARKER, Protocol};
use super::scope::Scope;
use crate::error::{Result, SyncError};
use crate::record::{EvictionMark, MAX_MERGE_NAME_BYTES, Policy, Scheme, Version};
use crate::store::{Store, Ticket};

const PURPOSES: [Option<Direction>; 4] =
    [None, Some(Direction::Both), Some(Direction::Pull), Some(Direction::Push)];
/// A push whose records are confirmed one by one. Only in a hello of protocol 2.
const HAND_OVER: u8 = 4;
const LATES: [Late; 3] = [Late::Hold, Late::Keep, Late::Drop];

const METERED: u8 = 1;
const SEEDED: u8 = 2;
const HAS_UPPER_BOUND: u8 = 4;
const HAS_TREES: u8 = 8;

/// Ends a tree's entry in an inventory, in place of whether the side has its merge function.
const HAS_EVICTED: u8 = 2;

/// What the initiator asks for.
pub(super) struct Request {
    /// The protocol that the hello is written in.
    pub protocol: Protocol,
    /// `None` for a diff.
    pub direction: Option<Direction>,
    pub hands_over: bool,
    pub late: Late,
    pub metered: bool,
    /// Whether the nonce stands in for all randomness, so that a test replays.
    pub seeded: bool,
    pub nonce: [u8; 16],
    pub scope: Scope,
}

impl Request {
    /// The latest protocol that the initiator speaks.
    pub fn offered(&self) -> Protocol {
        let is_marked = self.nonce.ends_with(&MARKER) || self.asks_to_follow();
        if is_marked { Protocol::Two } else { self.protocol }
    }

    pub fn asks_to_follow(&self) -> bool {
        self.nonce.ends_with(&LIVE_MARKER)
    }

    /// A hand-over's ticket is the first half of its nonce.
    pub fn ticket(&self) -> Option<Ticket> {
        self.nonce.first_chunk().filter(|_| self.hands_over).map(|bytes| Ticket(*bytes))
    }

    /// Starts a hello, which an [`Inventory`] ends.
    pub fn encode(&self, scheme: &Scheme, out: &mut Vec<u8>) {
        self.protocol.encode(out);
        out.extend(scheme.description());
        let Scope { trees, from, to } = &self.scope;
        out.push(if self.hands_over { HAND_OVER } else { code(&PURPOSES, &self.direction) });
        out.push(code(&LATES, &self.late));
        out.push(
            (u8::from(self.metered) * METERED)
                | (u8::from(self.seeded) * SEEDED)
                | (u8::from(to.is_some()) * HAS_UPPER_BOUND)
                | (u8::from(trees.is_some()) * HAS_TREES),
        );
        out.extend_from_slice(&self.nonce);
        for bound in [from].into_iter().chain(to) {
            put_string(out, bound);
        }
        if let Some(trees) = trees {
            put_varint(out, trees.len() as u64);
            trees.iter().for_each(|name| put_string(out, name));
        }
    }

    /// Reads the start of a hello, and refuses another version, scheme or secret than ours.
    pub fn decode(input: &mut Input<'_>, scheme: &Scheme) -> Result<Self> {
        let protocol = Protocol::decode(input)?;
        let kind = input.byte("hello")?;
        if kind != scheme.kind() {
            return Err(SyncError::Scheme { ours: scheme.name(), theirs: scheme_name(kind) }.into());
        }
        if let Some(check) = scheme.secret_check()
            && input.array("hello")? != check
        {
            return Err(SyncError::LabelSecret.into());
        }
        let malformed = Violation::Malformed("hello");
        let [purpose, late, flags] = input.array("hello")?;
        let has = |flag| flags & flag != 0;
        let nonce = input.array("hello")?;
        let mut bound = || input.string(MAX_KEY_BYTES + 1, "bound").map(<[u8]>::to_vec);
        let (from, to) = (bound()?, has(HAS_UPPER_BOUND).then(bound).transpose()?);
        let trees = has(HAS_TREES).then(|| decode_names(input)).transpose()?;
        let scope = Scope { trees, from, to };
        if flags >= HAS_TREES << 1 || scope.problem().is_some() {
            return Err(malformed.into());
        }
        let hands_over = purpose == HAND_OVER && protocol >= Protocol::Two;
        let direction = match hands_over {
            true => Some(Direction::Push),
            false => *PURPOSES.get(usize::from(purpose)).ok_or(malformed)?,
        };
        Ok(Self {
            protocol,
            direction,
            hands_over,
            late: *LATES.get(usize::from(late)).ok_or(malformed)?,
            metered: has(METERED),
            seeded: has(SEEDED),
            nonce,
            scope,
        })
    }
}

fn code<T: PartialEq>(table: &[T], value: &T) -> u8 {
    table.iter().take_while(|entry| *entry != value).count() as u8
}

fn decode_names(input: &mut Input<'_>) -> Result<BTreeSet<Vec<u8>>, Violation> {
    let count = input.varint("list of trees")?;
    (0..count).map(|_| Ok(input.string(MAX_TREE_NAME_BYTES, "tree name")?.to_vec())).collect()
}

pub(super) fn scheme_name(kind: u8) -> &'static str {
    Scheme::from_kind(kind).map_or("unknown", |scheme| scheme.name())
}

/// What one side says of its store, within the scope.
#[derive(Default)]
pub(super) struct Inventory {
    pub records: u64,
    /// The trees that have a horizon or a merge function, and whether the side can apply it.
    policies: BTreeMap<Vec<u8>, (Policy, bool)>,
    /// The trees that have evicted records. Only this side's marks are known.
    pub evicted: BTreeMap<Vec<u8>, Option<EvictionMark>>,
}

impl Inventory {
    pub fn add(&mut self, store: &Store, name: &[u8], policy: Policy) {
        if policy != Policy::default() {
            let able = store.check_merge(name, &policy).is_ok();
            self.policies.insert(name.to_vec(), (policy, able));
        }
    }

    /// A mirror leaves its horizons out: none of the peer's records is late for it.
    pub fn encode(&self, with_horizons: bool, out: &mut Vec<u8>) {
        put_varint(out, self.records);
        let told = |(_, (policy, _)): &(_, &(Policy, _))| with_horizons || policy.merge.is_some();
        for (name, (policy, able)) in self.policies.iter().filter(told) {
            put_string(out, name);
            put_varint(out, policy.horizon.as_micros());
            put_string(out, policy.merge.as_deref().unwrap_or_default().as_bytes());
            out.push(u8::from(*able));
        }
    }

    /// Ends a welcome of protocol 2.
    pub fn encode_evicted(&self, out: &mut Vec<u8>) {
        for name in self.evicted.keys() {
            put_string(out, name);
            out.extend([0, 0, HAS_EVICTED]);
        }
    }

    pub fn decode(mut input: Input<'_>, scope: &Scope) -> Result<Self, Violation> {
        let (records, mut policies) = (input.varint("greeting")?, BTreeMap::new());
        let mut evicted = BTreeMap::new();
        while !input.is_empty() {
            let name = input.string(MAX_TREE_NAME_BYTES, "tree name")?;
            let horizon = Version::from_micros(input.varint("policy")?);
            let merge = str::from_utf8(input.string(MAX_MERGE_NAME_BYTES, "policy")?);
            let (Ok(merge), able @ 0..=HAS_EVICTED) = (merge, input.byte("policy")?) else {
                return Err(Violation::Malformed("policy"));
            };
            if !scope.has_tree(name) {
                return Err(Violation::OutOfScope);
            }
            if able == HAS_EVICTED {
                evicted.insert(name.to_vec(), None);
                continue;
            }
            let merge = (!merge.is_empty()).then(|| merge.to_owned());
            policies.insert(name.to_vec(), (Policy { horizon, merge }, able == 1));
        }
        Ok(Self { records, policies, evicted })
    }

    /// The trees that have a horizon or a merge function.
    pub fn trees(&self) -> impl Iterator<Item = &[u8]> {
        self.policies.keys().map(Vec::as_slice)
    }

    pub fn has_a_horizon(&self) -> bool {
        self.policies.values().any(|(policy, _)| policy.horizon != Version::default())
    }

    pub fn horizon(&self, tree: &[u8]) -> Version {
        self.policies.get(tree).map(|(policy, _)| policy.horizon).unwrap_or_default()
    }

    /// Whether `policy` names the merge function that the tree had, or like it none.
    pub fn has_merge(&self, tree: &[u8], policy: &Policy) -> bool {
        self.merge(tree).map(|(name, _)| name) == policy.merge.as_deref()
    }

    /// The name of the tree's merge function, and whether the side has the function.
    pub fn merge(&self, tree: &[u8]) -> Option<(&str, bool)> {
        let (policy, able) = self.policies.get(tree)?;
        Some((policy.merge.as_deref()?, *able))
    }
}
