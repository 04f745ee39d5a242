//! The hello and the welcome: what the initiator asks for, and what each side says of its trees.

use std::collections::BTreeSet;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};

use super::protocol::{LIVE_MARKER, MARKER, Protocol};
use crate::error::{Result, SyncError};
use crate::record::{
    MAX_KEY_BYTES, MAX_MERGE_NAME_BYTES, MAX_TREE_NAME_BYTES, Policy, Scheme, Version,
};
use crate::store::replica::{Inventory, Scope};
use crate::sync::options::Late;

const LATES: [Late; 3] = [Late::Hold, Late::Keep, Late::Drop];

const METERED: u8 = 1;
const SEEDED: u8 = 2;
const HAS_UPPER_BOUND: u8 = 4;
const HAS_TREES: u8 = 8;

/// Ends a tree's entry in an inventory, in place of whether the side has its merge function.
const HAS_EVICTED: u8 = 2;

/// What a hello asks of the answerer, in the order of the codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Diff,
    Both,
    Pull,
    Push,
    /// A push whose records are confirmed one by one. Only in a hello of protocol 2.
    HandOver,
}

impl Purpose {
    const ALL: [Self; 5] = [Self::Diff, Self::Both, Self::Pull, Self::Push, Self::HandOver];

    /// Whether the answerer sends its records, or their heads.
    pub fn reads(self) -> bool {
        matches!(self, Self::Diff | Self::Both | Self::Pull)
    }

    /// Whether the initiator sends its records.
    pub fn writes(self) -> bool {
        matches!(self, Self::Both | Self::Push | Self::HandOver)
    }

    /// Whether it also keeps them, so that the answerer is a replica of what it has.
    pub fn fills_answerer(self) -> bool {
        matches!(self, Self::Both | Self::Push)
    }
}

/// What the initiator asks for.
pub(crate) struct Request {
    /// The protocol that the hello is written in.
    pub protocol: Protocol,
    pub purpose: Purpose,
    pub late: Late,
    pub metered: bool,
    /// Whether the nonce stands in for all randomness, so that a test replays. A hand-over has no
    /// use for that, and asks by it to be told which of its records lose.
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

    /// Starts a hello, which an [`Inventory`] ends.
    pub fn encode(&self, scheme: &Scheme, out: &mut Vec<u8>) {
        self.protocol.encode(out);
        out.extend(scheme.description());
        let Scope { trees, from, to } = &self.scope;
        out.push(self.purpose as u8);
        out.push(LATES.iter().take_while(|late| **late != self.late).count() as u8);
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
        let known = if protocol == Protocol::One { &Purpose::ALL[..4] } else { &Purpose::ALL };
        Ok(Self {
            protocol,
            purpose: *known.get(usize::from(purpose)).ok_or(malformed)?,
            late: *LATES.get(usize::from(late)).ok_or(malformed)?,
            metered: has(METERED),
            seeded: has(SEEDED),
            nonce,
            scope,
        })
    }
}

fn decode_names(input: &mut Input<'_>) -> Result<BTreeSet<Vec<u8>>, Violation> {
    let count = input.varint("list of trees")?;
    (0..count).map(|_| Ok(input.string(MAX_TREE_NAME_BYTES, "tree name")?.to_vec())).collect()
}

pub(super) fn scheme_name(kind: u8) -> &'static str {
    Scheme::from_kind(kind).map_or("unknown", |scheme| scheme.name())
}

/// How a hello and a welcome end.
impl Inventory {
    /// The peer is told that these records are only a part if it is `filled` with them, in that scope.
    pub fn encode(&self, with_horizons: bool, filled: Option<&Scope>, out: &mut Vec<u8>) {
        put_varint(out, self.records);
        // Entries that say nothing to older releases, and that a later one for the tree replaces.
        for (is_so, kind) in [(self.may_lack, 0), (self.has_more, 1)] {
            if let Some(scope) = filled.filter(|_| is_so) {
                put_string(out, scope.trees.iter().flatten().next().map_or(&[], |name| name));
                out.extend([0, 0, kind]);
            }
        }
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
        for (name, lost) in self.evicted_trees() {
            put_string(out, name);
            // In the place of the horizon, which release 0.2 ignores here.
            put_varint(out, lost.as_micros());
            out.extend([0, HAS_EVICTED]);
        }
    }

    pub fn decode(mut input: Input<'_>, scope: &Scope) -> Result<Self, Violation> {
        let mut inventory = Self::default();
        inventory.records = input.varint("greeting")?;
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
                inventory.add_evicted(name, horizon);
                continue;
            }
            if merge.is_empty() && horizon == Version::default() {
                inventory.may_lack |= able == 0;
                inventory.has_more |= able == 1;
                continue;
            }
            let merge = (!merge.is_empty()).then(|| merge.to_owned());
            inventory.policies.insert(name.to_vec(), (Policy { horizon, merge }, able == 1));
        }
        Ok(inventory)
    }
}
