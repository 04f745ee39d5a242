//! The hello and the welcome: what the initiator asks for, and what each side says of its trees.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};

use super::claims::{Abridged, decode_table, encode_table};
use super::protocol::{GRANTS, LIVE_MARKER, MARKER, Protocol};
use crate::error::{Result, SyncError};
use crate::record::{
    DOCUMENTS, MAX_KEY_BYTES, MAX_MERGE_NAME_BYTES, MAX_TREE_NAME_BYTES, Scheme, Version,
};
use crate::store::replica::{Flow, Horizon, Inventory, Lack, Scope, Scopes, Steps};
use crate::sync::late::Late;

/// A sync takes no more ranges than this.
pub(crate) const MAX_RANGES: usize = 4096;

const LATES: [Late; 3] = [Late::Hold, Late::Keep, Late::Drop];

const METERED: u8 = 1;
const SEEDED: u8 = 2;
const HAS_UPPER_BOUND: u8 = 4;
const HAS_TREES: u8 = 8;
/// Only in a hello of protocol 3.
const HAS_TABLE: u8 = 16;

/// Ends a tree's entry in an inventory, in place of whether the side has its merge function.
const HAS_EVICTED: u8 = 2;

/// The most memory for the scope of a hello.
const MAX_SCOPE_BYTES: usize = 128 << 20;

/// No tree has both a horizon and a merge function. An entry with this horizon has a piece of the
/// claims as its function's name, each byte as one character.
const CLAIMS_HORIZON: u64 = 3;
const PIECE_BYTES: usize = MAX_MERGE_NAME_BYTES / 2;

/// What a hello asks of the answerer, in the order of the codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Diff,
    Both,
    Pull,
    Push,
    /// A push whose records are confirmed one by one. Only in a hello of protocol 2.
    HandOver,
    /// No sync yet: the initiator asks what it may do. Only in a hello of protocol 3.
    Grants = GRANTS as isize,
}

impl Purpose {
    const ALL: [Self; 6] =
        [Self::Diff, Self::Both, Self::Pull, Self::Push, Self::HandOver, Self::Grants];

    /// Each way that records, or their heads, move in some range.
    pub fn flow(self) -> Flow {
        match self {
            Self::Both => Flow::BOTH,
            Self::Diff | Self::Pull | Self::Grants => Flow::READ,
            Self::Push | Self::HandOver => Flow::WRITE,
        }
    }

    /// Whether the initiator sends its records and keeps them, so that the answerer is a replica of
    /// what it has.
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
    pub scopes: Scopes,
    /// The same, if it is one range with one direction. Only that fits the older protocols.
    pub scope: Option<Scope>,
    /// Whether the hello has claims, and so offers protocol 3.
    pub has_claims: bool,
}

impl Request {
    pub fn for_grants(follows: bool) -> Self {
        let mut nonce = [0; 16];
        nonce[MARKER.len()..].copy_from_slice(if follows { &LIVE_MARKER } else { &MARKER });
        Self {
            protocol: Protocol::Three,
            purpose: Purpose::Grants,
            late: Late::Hold,
            metered: false,
            seeded: false,
            nonce,
            scopes: Scopes::default(),
            scope: Some(Scope::default()),
            has_claims: false,
        }
    }

    /// The latest protocol that the initiator speaks.
    pub fn offered(&self) -> Protocol {
        let is_marked = self.nonce.ends_with(&MARKER) || self.asks_to_follow();
        let marked = if is_marked { Protocol::Two } else { Protocol::One };
        if self.has_claims { Protocol::Three } else { self.protocol.max(marked) }
    }

    pub fn asks_to_follow(&self) -> bool {
        self.nonce.ends_with(&LIVE_MARKER)
    }

    /// Starts a hello, which a [`Greeting`] ends.
    pub fn encode(&self, scheme: &Scheme, out: &mut Vec<u8>) {
        self.protocol.encode(out);
        out.extend(scheme.description());
        let Scope { trees, from, to } = &self.scope.clone().unwrap_or_default();
        out.push(self.purpose as u8);
        out.push(LATES.iter().take_while(|late| **late != self.late).count() as u8);
        out.push(
            (u8::from(self.metered) * METERED)
                | (u8::from(self.seeded) * SEEDED)
                | (u8::from(to.is_some()) * HAS_UPPER_BOUND)
                | (u8::from(trees.is_some()) * HAS_TREES)
                | (u8::from(self.scope.is_none()) * HAS_TABLE),
        );
        out.extend_from_slice(&self.nonce);
        if self.scope.is_none() {
            return out.extend(encode_table(&self.scopes));
        }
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
        let (purposes, flag_bits) = match protocol {
            Protocol::One => (4, 4),
            Protocol::Two => (5, 4),
            Protocol::Three => (6, 5),
        };
        let purpose = *Purpose::ALL[..purposes].get(usize::from(purpose)).ok_or(malformed)?;
        if flags >> flag_bits != 0 {
            return Err(malformed.into());
        }
        let (scopes, scope) = if has(HAS_TABLE) {
            (decode_scopes(input)?, None)
        } else {
            let mut bound = || input.string(MAX_KEY_BYTES + 1, "bound").map(<[u8]>::to_vec);
            let (from, to) = (bound()?, has(HAS_UPPER_BOUND).then(bound).transpose()?);
            let scope =
                Scope { trees: has(HAS_TREES).then(|| decode_names(input)).transpose()?, from, to };
            let bounds_bytes = scope.from.len() + scope.to.as_ref().map_or(0, Vec::len) + 256;
            // Each tree gets a copy of the bounds.
            if scope
                .trees
                .as_ref()
                .is_some_and(|trees| trees.len() > MAX_SCOPE_BYTES / bounds_bytes)
            {
                return Err(Violation::Oversized("list of trees").into());
            }
            (Scopes::one(&scope, purpose.flow()), Some(scope))
        };
        if scopes.flow().without(purpose.flow()).is_any()
            || scope.as_ref().and_then(Scope::problem).is_some()
        {
            return Err(malformed.into());
        }
        let late = *LATES.get(usize::from(late)).ok_or(malformed)?;
        let (metered, seeded) = (has(METERED), has(SEEDED));
        Ok(Self {
            protocol,
            purpose,
            late,
            metered,
            seeded,
            nonce,
            scopes,
            scope,
            has_claims: false,
        })
    }
}

/// Refuses more ranges than a sync takes, as each tree that is not named has all of the others'.
pub(crate) fn decode_scopes(input: &mut Input<'_>) -> Result<Scopes, Violation> {
    let scopes: Scopes = decode_table(input)?;
    (scopes.others.len() <= 2 * MAX_RANGES + 1)
        .then_some(scopes)
        .ok_or(Violation::Oversized("list of ranges"))
}

fn decode_names(input: &mut Input<'_>) -> Result<BTreeSet<Vec<u8>>, Violation> {
    let count = input.varint("list of trees")?;
    (0..count).map(|_| Ok(input.string(MAX_TREE_NAME_BYTES, "tree name")?.to_vec())).collect()
}

pub(super) fn scheme_name(kind: u8) -> &'static str {
    Scheme::from_kind(kind).map_or("unknown", |scheme| scheme.name())
}

/// How a hello and a welcome end: what the sender says of its trees.
pub(crate) struct Greeting<'a> {
    pub ours: &'a Inventory,
    /// For a peer of an older protocol, the horizon of each whole tree.
    pub horizons: &'a BTreeMap<Vec<u8>, Version>,
    pub claims: Option<Vec<u8>>,
    /// Whether to list the trees that have forgotten records, as a welcome of protocol 2 does.
    pub with_evictions: bool,
}

impl Greeting<'_> {
    pub fn encode(&self, protocol: Protocol, scope: Option<&Scope>, out: &mut Vec<u8>) {
        put_varint(out, self.ours.records);
        let claims = self.claims.as_deref().unwrap_or_default();
        if protocol == Protocol::Three {
            put_string(out, claims);
        } else if !claims.is_empty() {
            // An older release keeps only the last entry for a tree, and that one says nothing.
            let tree = scope.and_then(|it| it.trees.as_ref()?.first()).map_or(&[][..], |name| name);
            for piece in claims.chunks(PIECE_BYTES) {
                let text = String::from_iter(piece.iter().copied().map(char::from));
                put_entry(out, tree, Version::from_micros(CLAIMS_HORIZON), &text, 0);
            }
            put_entry(out, tree, Version::MIN, "", 0);
        }
        let Inventory { merges, documents, .. } = self.ours;
        for tree in
            BTreeSet::from_iter(self.horizons.keys().chain(merges.keys()).chain(&**documents))
        {
            match self.ours.merge(tree).or(documents.contains(tree).then_some((DOCUMENTS, true))) {
                Some((name, able)) => put_entry(out, tree, Version::MIN, name, able.into()),
                None => put_entry(out, tree, self.horizons[tree], "", 1),
            }
        }
        for (tree, lost) in self.ours.evicted_trees().filter(|_| self.with_evictions) {
            // In the place of the horizon, which release 0.2 ignores here.
            put_entry(out, tree, lost, "", HAS_EVICTED);
        }
    }

    /// The peer's inventory, and what it has left out of its claims if it has made any.
    pub fn decode(
        mut input: Input<'_>,
        protocol: Protocol,
        scopes: &Scopes,
    ) -> Result<(Inventory, Option<Abridged>), Violation> {
        let (mut theirs, mut claims) = (Inventory::default(), Vec::new());
        theirs.records = input.varint("greeting")?;
        if protocol == Protocol::Three {
            claims = input.string(protocol.max_greeting_bytes(), "claims")?.to_vec();
        }
        while !input.is_empty() {
            let tree = input.string(MAX_TREE_NAME_BYTES, "tree name")?;
            let at = Version::from_micros(input.varint("policy")?);
            let merge = str::from_utf8(input.string(MAX_MERGE_NAME_BYTES, "policy")?);
            let (Ok(merge), able @ 0..=HAS_EVICTED) = (merge, input.byte("policy")?) else {
                return Err(Violation::Malformed("policy"));
            };
            match (at.as_micros(), merge) {
                (CLAIMS_HORIZON, text) if !text.is_empty() => {
                    claims.extend(text.chars().map(|it| it as u8))
                }
                (0, "") if able != HAS_EVICTED => {}
                _ if !scopes.has_tree(tree) => return Err(Violation::OutOfScope),
                (0, _) if able == HAS_EVICTED => {
                    theirs.lacks.insert(tree, Steps::uniform(Lack::Forgotten))
                }
                _ if able == HAS_EVICTED => {
                    theirs.lacks.insert(tree, Steps::uniform(Lack::Lost(at)))
                }
                (_, "") => theirs.horizons.insert(tree, Steps::uniform(Horizon { at, firm: at })),
                (_, DOCUMENTS) => theirs.add_documents(tree),
                _ => drop(theirs.merges.insert(tree.to_vec(), (merge.to_owned(), able == 1))),
            }
        }
        let has_claims = protocol == Protocol::Three || !claims.is_empty();
        let abridged = has_claims.then(|| theirs.take_claims(Input(&claims), scopes, true));
        Ok((theirs, abridged.transpose()?))
    }
}

fn put_entry(out: &mut Vec<u8>, tree: &[u8], horizon: Version, merge: &str, last: u8) {
    put_string(out, tree);
    put_varint(out, horizon.as_micros());
    put_string(out, merge.as_bytes());
    out.push(last);
}
