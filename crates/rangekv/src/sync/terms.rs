//! The terms of a sync: what the initiator asks for in its hello, and what each side says of its
//! trees.
//!
//! From the hello and the welcome both sides work out the same things: who sends, which trees are
//! left out, and which horizons will be adopted.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};
use rangekv_tree::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES};

use super::fault::Fallible;
use super::options::{Direction, Late};
use super::protocol::{MARKER, Protocol};
use super::scope::Scope;
use crate::error::sync::SyncError;
use crate::record::policy::{MAX_MERGE_NAME_BYTES, Policy};
use crate::record::scheme::Scheme;
use crate::record::version::Version;
use crate::report::{Report, Side};
use crate::store::handle::Store;

const PURPOSES: [Option<Direction>; 4] =
    [None, Some(Direction::Both), Some(Direction::Pull), Some(Direction::Push)];
const LATES: [Late; 3] = [Late::Hold, Late::Keep, Late::Drop];

pub(super) const MANY_TREES: &str = "a sync of so many purged trees";

const METERED: u8 = 1;
const SEEDED: u8 = 2;
const HAS_UPPER_BOUND: u8 = 4;
const HAS_TREES: u8 = 8;

/// What the initiator asks for.
pub(super) struct Request {
    /// The protocol that the hello is written in.
    pub protocol: Protocol,
    /// `None` for a diff.
    pub direction: Option<Direction>,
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
        if self.nonce.ends_with(&MARKER) { Protocol::Two } else { self.protocol }
    }

    /// Starts a hello, which an [`Inventory`] ends.
    pub fn encode(&self, scheme: &Scheme, out: &mut Vec<u8>) {
        self.protocol.encode(out);
        out.extend(scheme.description());
        let Scope { trees, from, to } = &self.scope;
        out.push(code(&PURPOSES, &self.direction));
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
    pub fn decode(input: &mut Input<'_>, scheme: &Scheme) -> Fallible<Self> {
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
        Ok(Self {
            protocol,
            direction: *PURPOSES.get(usize::from(purpose)).ok_or(malformed)?,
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
}

impl Inventory {
    pub fn add(&mut self, store: &Store, name: &[u8], policy: Policy) {
        if policy != Policy::default() {
            let able = store.check_merge(name, &policy).is_ok();
            self.policies.insert(name.to_vec(), (policy, able));
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.records);
        for (name, (policy, able)) in &self.policies {
            put_string(out, name);
            put_varint(out, policy.horizon.as_micros());
            put_string(out, policy.merge.as_deref().unwrap_or_default().as_bytes());
            out.push(u8::from(*able));
        }
    }

    pub fn decode(mut input: Input<'_>, scope: &Scope) -> Result<Self, Violation> {
        let (records, mut policies) = (input.varint("greeting")?, BTreeMap::new());
        while !input.is_empty() {
            let name = input.string(MAX_TREE_NAME_BYTES, "tree name")?;
            let horizon = Version::from_micros(input.varint("policy")?);
            let merge = str::from_utf8(input.string(MAX_MERGE_NAME_BYTES, "policy")?);
            let (Ok(merge), able @ 0..=1) = (merge, input.byte("policy")?) else {
                return Err(Violation::Malformed("policy"));
            };
            if !scope.has_tree(name) {
                return Err(Violation::OutOfScope);
            }
            let merge = (!merge.is_empty()).then(|| merge.to_owned());
            policies.insert(name.to_vec(), (Policy { horizon, merge }, able == 1));
        }
        Ok(Self { records, policies })
    }

    pub fn horizon(&self, tree: &[u8]) -> Version {
        self.policies.get(tree).map(|(policy, _)| policy.horizon).unwrap_or_default()
    }

    /// The name of the tree's merge function, and whether the side has the function.
    pub fn merge(&self, tree: &[u8]) -> Option<(&str, bool)> {
        let (policy, able) = self.policies.get(tree)?;
        Some((policy.merge.as_deref()?, *able))
    }
}

/// All that was agreed, as one side sees it.
pub(super) struct Terms {
    pub initiator: bool,
    /// For the initiator, protocol 1 until it is welcomed.
    pub protocol: Protocol,
    pub request: Request,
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
        self.ours.encode(&mut hello);
        hello
    }

    /// What made the hello one of protocol 2, until a welcome shows that the peer speaks that.
    pub fn needs_new_peer(&self) -> Option<&'static str> {
        (self.request.protocol > self.protocol).then_some(MANY_TREES)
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
            Some(Direction::Pull) | None => !initiator,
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
        scope.has_key(key) && scope.has_tree(tree) && self.lacks_merge(tree).is_none()
    }

    /// If the tree must be left out: the name of its merge function, and a side that lacks it.
    pub fn lacks_merge(&self, tree: &[u8]) -> Option<(&str, Side)> {
        match (self.ours.merge(tree), self.theirs.merge(tree)) {
            _ if self.is_diff() => None,
            (None, None) => None,
            (Some((name, false)), _) | (None, Some((name, _))) => Some((name, Side::Here)),
            (Some((name, true)), theirs) => {
                (theirs != Some((name, true))).then_some((name, Side::There))
            }
        }
    }

    /// The error that ends a sync from which a tree was left out.
    pub fn merge_error(&self, report: &Report) -> Option<SyncError> {
        self.ours.policies.keys().chain(self.theirs.policies.keys()).find_map(|tree| {
            let (name, side) = self.lacks_merge(tree)?;
            Some(SyncError::Merge {
                tree: tree.clone(),
                name: name.to_owned(),
                side,
                report: Box::new(report.clone()),
            })
        })
    }

    /// The horizons that `side` adopts once it has received everything.
    pub fn adoptions(&self, side: Side) -> impl Iterator<Item = (&[u8], Version)> {
        let (adopter, source, sender) = match side {
            Side::Here => (&self.ours, &self.theirs, Side::There),
            Side::There => (&self.theirs, &self.ours, Side::Here),
        };
        let whole = !self.is_diff() && self.sends(sender) && self.request.scope.has_every_key();
        let horizons =
            source.policies.iter().map(|(tree, (policy, _))| (&tree[..], policy.horizon));
        horizons.filter(move |&(tree, horizon)| {
            let merges = adopter.merge(tree).or(source.merge(tree)).is_some();
            whole && !merges && horizon > adopter.horizon(tree)
        })
    }

    /// A salted hash of a record's hash, of which a diff uses the first half.
    pub fn digest(&self, label: &[u8]) -> [u8; 16] {
        let hash = blake3::keyed_hash(&self.key, label);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}
