//! The fingerprints by which a store and an archive are proved equal.
//!
//! A writer that has just found itself equal to the archive *claims* its own fingerprints for it. Whoever has
//! the same in a range need read nothing there, and whoever should have them and does not reads it again.

use std::ops::Range;

use rangekv_reconcile::Set;

use super::files::Visit;
use super::format::{Claim, Manifest, Record, Value};
use super::packs::LargeValue;
use crate::error::Result;
use crate::record::{RecordRef, Scheme};
use crate::store::Prefix;
use crate::store::replica::{Forest, Scopes, ToSpan, item_of, item_prefix};

/// A manifest has a claim for about so many bytes of its pack, so that they add a few percent to a night.
const PACK_BYTES_PER_CLAIM: u64 = 400;
const FEWEST_CLAIMS: u64 = 8;
const FEWEST_RECORDS_PER_CLAIM: u64 = 16;

/// A range of items.
#[derive(Clone)]
pub(super) struct Span {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

impl Span {
    pub fn everything() -> Self {
        Self { from: Vec::new(), to: None }
    }

    pub fn is_below_end(&self, item: &[u8]) -> bool {
        self.to.as_deref().is_none_or(|to| item < to)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.is_below_end(&other.from) && other.is_below_end(&self.from)
    }

    /// The fingerprint of a store's records in it, and their ranks.
    pub fn fingerprint(&self, forest: &mut Forest) -> Result<([u8; 8], Range<u64>)> {
        let mut label = Vec::new();
        let ranks = forest.summarize(&self.from, self.to.as_deref(), &mut label)?;
        Ok((fingerprint_of(&label), ranks))
    }

    /// Those that `scopes` cover in these `trees`, in order. Each lies within one range of the scopes.
    pub fn all_of<'a>(scopes: &Scopes, trees: impl Iterator<Item = &'a [u8]>) -> Vec<Self> {
        if scopes.named.is_empty() && scopes.others.len() == 1 && scopes.is_everything() {
            return vec![Self::everything()];
        }
        let mut spans = Vec::new();
        for tree in trees {
            let past = || Prefix(item_prefix(tree)).span().to.map(|past| past.into_owned());
            for step in scopes.of(tree).set() {
                let to = step.to.map(|to| item_of(tree, to)).or_else(past);
                spans.push(Self { from: item_of(tree, step.from), to });
            }
        }
        spans.sort_by(|one, other| one.from.cmp(&other.from));
        spans.dedup_by(|one, other| one.from == other.from);
        spans
    }

    /// Cuts it at the bounds of the claims that lie within it. Those parts have their fingerprints.
    pub fn cut(self, claims: &[Claim]) -> Vec<(Self, Option<[u8; 8]>)> {
        let claims = &claims[claims.partition_point(|claim| claim.from < self.from)..];
        let is_within =
            |claim: &&Claim| self.to.is_none() || claim.to.is_some() && claim.to <= self.to;
        let (mut parts, mut next) = (Vec::new(), Some(self.from.clone()));
        for Claim { from, to, fingerprint } in claims.iter().take_while(is_within) {
            let before = next.filter(|next| next < from);
            parts
                .extend(before.map(|before| (Self { from: before, to: Some(from.clone()) }, None)));
            parts.push((Self { from: from.clone(), to: to.clone() }, Some(*fingerprint)));
            next = to.clone();
        }
        let rest = next.filter(|next| self.is_below_end(next));
        parts.extend(rest.map(|from| (Self { from, to: self.to.clone() }, None)));
        parts
    }
}

/// The claims of a store that is equal to the archive in `spans`, and has added a pack of so many bytes.
pub(super) fn claims_of(
    forest: &mut Forest,
    spans: &[Span],
    pack_bytes: u64,
) -> Result<Vec<Claim>> {
    let wanted =
        (pack_bytes / PACK_BYTES_PER_CLAIM).clamp(FEWEST_CLAIMS, Manifest::MAX_CLAIMS as u64);
    let records_each = forest.len().div_ceil(wanted).max(FEWEST_RECORDS_PER_CLAIM);
    let mut claims = Vec::new();
    for span in spans {
        let (ranks, mut from) = (span.fingerprint(forest)?.1, span.from.clone());
        for end in ranks.clone().step_by(records_each as usize).skip(1).map(Some).chain([None]) {
            let mut to = span.to.clone();
            if let Some(rank) = end {
                forest.bound(rank, to.insert(Vec::new()))?;
            }
            let part =
                Span { from: std::mem::replace(&mut from, to.clone().unwrap_or_default()), to };
            let (fingerprint, _) = part.fingerprint(forest)?;
            claims.push(Claim { from: part.from, to: part.to, fingerprint });
            if claims.len() == Manifest::MAX_CLAIMS.min(2 * wanted as usize) {
                return Ok(claims);
            }
        }
    }
    Ok(claims)
}

fn fingerprint_of(label: &[u8]) -> [u8; 8] {
    let hash = blake3::derive_key("rangekv archive 1 fingerprint", label);
    std::array::from_fn(|at| hash[at])
}

/// Works out a fingerprint from records alone, which come in order.
pub(super) struct Tally<'a> {
    scheme: &'a Scheme,
    /// Each tree's name, the number of its records, and the fold of their labels.
    trees: Vec<(Vec<u8>, u64, Vec<u8>)>,
}

impl<'a> Tally<'a> {
    pub fn new(scheme: &'a Scheme) -> Self {
        Self { scheme, trees: Vec::new() }
    }

    pub fn add(
        &mut self,
        visit: &Visit,
        (tree, key): (&[u8], &[u8]),
        record: &Record,
    ) -> Result<()> {
        let (monoid, version) = (self.scheme.monoid(), record.version);
        let mut label = vec![0; monoid.width()];
        let mut lift =
            |value| monoid.lift(RecordRef { tree, key, version, value }.entry(), &mut label);
        match &record.value {
            None => lift(None),
            Some(Value::Bytes(value)) => lift(Some(value)),
            Some(Value::Large(extent)) => {
                let mut labelling = self.scheme.begin_label(key, version);
                LargeValue::new(visit, *extent).each_part(|part| labelling.update(part))?;
                label = labelling.finish();
            }
        }
        match self.trees.last_mut().filter(|(name, ..)| name == tree) {
            Some((_, count, fold)) => {
                *count += 1;
                monoid.fold(fold, &label);
            }
            None => self.trees.push((tree.to_vec(), 1, label)),
        }
        Ok(())
    }

    pub fn fingerprint(self) -> [u8; 8] {
        let of_tree = |(name, count, fold): (Vec<u8>, u64, Vec<u8>)| {
            [item_prefix(&name), count.to_le_bytes().to_vec(), fold].concat()
        };
        fingerprint_of(&Vec::from_iter(self.trees.into_iter().flat_map(of_tree)))
    }
}
