//! What protocol 3 adds to a greeting: a side's features, its horizons by range, and what it lacks.
//!
//! A greeting carries only short tables. For long horizons it has a digest, so that two stores with
//! the same ones need not list them. What the peer cannot do without follows in a message of claims.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_bound, put_string, put_varint};

use super::hints::Hints;
use crate::record::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES, Version};
use crate::store::replica::{Flow, Horizon, Inventory, Lack, PerTree, Scopes, Steps};

/// The feature of a side whose store keeps horizons by range. Unknown features are ignored.
const HAS_TABLES: u64 = 1;

const MAY_LACK: u8 = 1;
const HAS_MORE: u8 = 2;
const WITH_HORIZONS: u8 = 4;
const WITH_LACKS: u8 = 8;
const IS_FULL: u8 = 16;

/// A greeting carries a table of up to this size.
const SHORT_BYTES: usize = 96;

/// The most memory for one table of the peer's, whose bounds may share most of their bytes.
const MAX_TABLE_BYTES: usize = 64 << 20;
const STEP_BYTES: usize = 64;

type Digest = [u8; 16];

/// One side's claims, ready to be told.
pub(crate) struct Claims {
    /// The features, the flags and the weak horizon.
    head: (u64, u8, Version),
    horizons: Vec<u8>,
    latest_horizon: Version,
    lacks: Vec<u8>,
}

/// Which of the two tables go out.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Tables {
    pub horizons: bool,
    pub lacks: bool,
}

/// What the peer has left out of its claims, and the hints that come after those of a greeting.
#[derive(Default)]
pub(crate) struct Abridged {
    /// The digest of its horizons, and its weak horizon.
    pub horizons: Option<(Digest, Version)>,
    pub lacks: bool,
    pub hints: Hints,
}

impl Claims {
    /// A side may keep its horizons to itself, and need not say what it lacks unless it `fills` the peer.
    pub fn new(ours: &Inventory, with_horizons: bool, fills: bool) -> Self {
        let (no_horizons, no_lacks) = Default::default();
        let horizons = if with_horizons { &ours.horizons } else { &no_horizons };
        let flags = (u8::from(ours.may_lack) * MAY_LACK)
            | (u8::from(ours.has_more) * HAS_MORE)
            | (u8::from(ours.is_full) * IS_FULL);
        Self {
            head: (
                u64::from(ours.has_tables) * HAS_TABLES,
                if fills { flags } else { 0 },
                if with_horizons { ours.weak } else { Version::MIN },
            ),
            horizons: encode_claim(horizons),
            latest_horizon: horizons.values().map(|it| it.at).max().unwrap_or_default(),
            lacks: encode_claim(if fills { &ours.lacks } else { &no_lacks }),
        }
    }

    pub fn digest(&self) -> Digest {
        digest(&self.horizons)
    }

    pub fn for_greeting(&self, hints: &Hints) -> Vec<u8> {
        let mut out = self.encode(self.short_tables());
        hints.encode(&mut out);
        out
    }

    /// Those that fit a greeting.
    pub fn short_tables(&self) -> Tables {
        Tables {
            horizons: self.horizons.len() <= SHORT_BYTES,
            lacks: self.lacks.len() <= SHORT_BYTES,
        }
    }

    pub fn encode(&self, with: Tables) -> Vec<u8> {
        let ((features, flags, weak), mut out) = (self.head, Vec::new());
        put_varint(&mut out, features);
        out.push(
            flags | (u8::from(with.horizons) * WITH_HORIZONS) | (u8::from(with.lacks) * WITH_LACKS),
        );
        put_varint(&mut out, weak.as_micros());
        if with.horizons {
            out.extend(&self.horizons);
        } else {
            out.extend(self.digest());
            put_varint(&mut out, self.latest_horizon.as_micros());
        }
        out.extend(if with.lacks { &self.lacks[..] } else { &[] });
        out
    }
}

/// A table as a string, which is empty if the table says nothing.
fn encode_claim<T: Cell + Default>(table: &PerTree<T>) -> Vec<u8> {
    let mut out = Vec::new();
    put_string(
        &mut out,
        &if *table == PerTree::default() { Vec::new() } else { encode_table(table) },
    );
    out
}

fn decode_claim<T: Cell + Default>(input: &mut Input<'_>) -> Result<PerTree<T>, Violation> {
    match input.string(MAX_TABLE_BYTES, "table")? {
        [] => Ok(PerTree::default()),
        table => decode_table(&mut Input(table)),
    }
}

fn digest(table: &[u8]) -> Digest {
    let hash = blake3::hash(table);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

impl Inventory {
    pub fn horizons_digest(&self) -> Digest {
        digest(&encode_claim(&self.horizons))
    }

    /// Takes the peer's claims. In a greeting, a table that is left out is taken at its worst. What
    /// follows the last field is for later features.
    pub fn take_claims(
        &mut self,
        mut input: Input<'_>,
        scopes: &Scopes,
        is_greeting: bool,
    ) -> Result<Abridged, Violation> {
        let (features, flags) = (input.varint("claims")?, input.byte("claims")?);
        let (weak, has) = (Version::from_micros(input.varint("claims")?), |flag| flags & flag != 0);
        let mut abridged = Abridged { lacks: !has(WITH_LACKS), ..Abridged::default() };
        (self.has_tables, self.may_lack, self.has_more) =
            (features & HAS_TABLES != 0, has(MAY_LACK), has(HAS_MORE));
        self.is_full = has(IS_FULL);
        if has(WITH_HORIZONS) {
            (self.horizons, self.weak) = (decode_claim(&mut input)?, weak);
        } else {
            abridged.horizons = Some((input.array("claims")?, weak));
            let latest = Version::from_micros(input.varint("claims")?);
            if is_greeting {
                (self.horizons, self.weak) = (PerTree::default(), weak.max(latest));
            }
        }
        if has(WITH_LACKS) {
            self.lacks = decode_claim(&mut input)?;
        } else if is_greeting {
            self.lacks = PerTree::new(Steps::uniform(Lack::Forgotten));
        }
        if is_greeting {
            abridged.hints = Hints::decode(input)?;
        }
        let is_in_scope = self.horizons.others == Steps::default()
            && self.horizons.named.keys().all(|tree| scopes.has_tree(tree));
        is_in_scope.then_some(abridged).ok_or(Violation::OutOfScope)
    }
}

/// What a table has for a range.
pub(crate) trait Cell: Sized + PartialEq {
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(input: &mut Input<'_>) -> Result<Self, Violation>;
}

impl Cell for Horizon {
    fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.at.as_micros());
        let is_firm = self.firm > Version::MIN;
        put_varint(out, if is_firm { self.at.as_micros() - self.firm.as_micros() + 1 } else { 0 });
    }

    fn decode(input: &mut Input<'_>) -> Result<Self, Violation> {
        let (at, gap) = (input.varint("horizon")?, input.varint("horizon")?);
        let firm = gap.checked_sub(1).map_or(Some(0), |gap| at.checked_sub(gap));
        let firm = Version::from_micros(firm.ok_or(Violation::Malformed("horizon"))?);
        Ok(Self { at: Version::from_micros(at), firm })
    }
}

impl Cell for Lack {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Nothing => out.push(0),
            Self::LeftOut => out.push(1),
            Self::Forgotten => out.push(2),
            Self::Lost(newest) => {
                out.push(3);
                put_varint(out, newest.as_micros());
            }
        }
    }

    fn decode(input: &mut Input<'_>) -> Result<Self, Violation> {
        Ok(match input.byte("lack")? {
            0 => Self::Nothing,
            1 => Self::LeftOut,
            2 => Self::Forgotten,
            3 => Self::Lost(Version::from_micros(input.varint("lack")?)),
            _ => return Err(Violation::Malformed("lack")),
        })
    }
}

impl Cell for Flow {
    fn encode(&self, out: &mut Vec<u8>) {
        out.push(u8::from(self.reads) | (u8::from(self.writes) << 1));
    }

    fn decode(input: &mut Input<'_>) -> Result<Self, Violation> {
        match input.byte("range")? {
            bits @ 0..=3 => Ok(Self { reads: bits & 1 != 0, writes: bits & 2 != 0 }),
            _ => Err(Violation::Malformed("range")),
        }
    }
}

pub(crate) fn encode_table<T: Cell>(table: &PerTree<T>) -> Vec<u8> {
    let put_steps = |out: &mut Vec<u8>, steps: &Steps<T>| {
        let mut previous = Vec::new();
        put_varint(out, steps.len() as u64 - 1);
        for step in steps.iter() {
            if !step.from.is_empty() {
                put_bound(out, &mut previous, step.from);
            }
            step.value.encode(out);
        }
    };
    let mut out = Vec::new();
    put_steps(&mut out, &table.others);
    put_varint(&mut out, table.named.len() as u64);
    for (tree, steps) in &table.named {
        put_string(&mut out, tree);
        put_steps(&mut out, steps);
    }
    out
}

pub(crate) fn decode_table<T: Cell>(input: &mut Input<'_>) -> Result<PerTree<T>, Violation> {
    let mut left_bytes = MAX_TABLE_BYTES;
    let mut take_steps = |input: &mut Input<'_>, name_bytes: usize| {
        let mut spend = |bytes: usize| {
            left_bytes =
                left_bytes.checked_sub(bytes + STEP_BYTES).ok_or(Violation::Oversized("table"))?;
            Ok(())
        };
        spend(name_bytes + STEP_BYTES)?;
        let (bounds, mut bound) = (input.varint("table")?, Vec::new());
        let mut steps = Steps::uniform(T::decode(input)?);
        for _ in 0..bounds {
            if !input.bound(&mut bound)? || bound.len() > MAX_KEY_BYTES {
                return Err(Violation::Malformed("table"));
            }
            spend(bound.len())?;
            steps.push(&bound, T::decode(input)?);
        }
        Ok(steps)
    };
    let mut table = PerTree::new(take_steps(input, 0)?);
    for _ in 0..input.varint("table")? {
        let tree = input.string(MAX_TREE_NAME_BYTES, "tree name")?;
        table.insert(tree, take_steps(input, tree.len())?);
    }
    Ok(table)
}
