//! Which of a key's records stay. The judge of `record` decides, and this finds it the values.

use std::collections::BTreeMap;

use crate::archive::files::Visit;
use crate::archive::format::{Manifest, Record, Value};
use crate::error::{Error, Result};
use crate::record::{
    DOCUMENTS, Document, MergeFn, RecordRef, Rule, Version, Window, Winner, winner_of,
};
use crate::store::replica::{Horizon, PerTree};

#[derive(Clone)]
pub(in crate::archive) struct Rules {
    pub visit: Visit,
    /// The name by which each tree settles conflicts, if it has one.
    pub trees: BTreeMap<Vec<u8>, Option<String>>,
    pub functions: BTreeMap<Vec<u8>, MergeFn>,
    pub horizons: PerTree<Horizon>,
    /// The highest version that is not from the future.
    pub latest: Version,
}

impl Rules {
    /// A horizon in the future does not count. It would hold every new key back, and with all tombstones kept
    /// the archive can do without any.
    pub fn new(visit: &Visit, state: &Manifest, latest: Version) -> Self {
        let horizons =
            state.horizons.map(|it| if it.at > latest { Horizon::default() } else { *it });
        let trees = state.trees.clone();
        Self { visit: visit.clone(), trees, functions: BTreeMap::new(), horizons, latest }
    }

    pub fn policy(&self, tree: &[u8]) -> Option<&str> {
        self.trees.get(tree)?.as_deref()
    }

    /// The versions that a key of the archive accepts.
    pub fn window(&self, tree: &[u8], key: &[u8]) -> Window {
        let (horizon, latest) = (self.horizons.get(tree, key).at, self.latest);
        let has_documents = self.policy(tree) == Some(DOCUMENTS);
        Window { rule: Rule::Winner, horizon, late_before: horizon, latest, has_documents }
    }

    /// Whether it is a tombstone that a store which has the archive's horizons does not keep.
    pub fn is_buried(&self, tree: &[u8], key: &[u8], record: &Record) -> bool {
        record.value.is_none() && record.version < self.horizons.get(tree, key).at
    }

    /// `None` for want of a merge function, or for documents that cannot be merged.
    pub fn winner(
        &self,
        (tree, key): (&[u8], &[u8]),
        new: &Record,
        old: &Record,
    ) -> Result<Option<Winner>> {
        let window = self.window(tree, key);
        if let Some(winner) = window.between(new.precedence(), old.precedence()) {
            return Ok(Some(winner));
        } else if new.version == old.version && is_same(&new.value, &old.value) {
            return Ok(Some(Winner::Old));
        }
        let function = self.functions.get(tree);
        if !window.has_documents && self.policy(tree).is_some() && function.is_none() {
            return Ok(None);
        }
        let [new_value, old_value] =
            [new, old].map(|it| it.value.as_ref().map(|it| it.load(&self.visit)).transpose());
        let (new_value, old_value) = (new_value?, old_value?);
        let [new, old] = [(new, &new_value), (old, &old_value)].map(|(it, value)| {
            RecordRef { tree, key, version: it.version, value: value.as_deref() }.entry()
        });
        match window.has_documents {
            true => Ok(Document::winner_of(new, Some(old), Version::MIN).ok()),
            false => winner_of(new, old, function).map(Some).map_err(Error::merge_failed(key)),
        }
    }

    /// Those of a key's `records` that no other beats, from the oldest on. It is nearly always one.
    ///
    /// One from the future beats none that is not. Nobody may take it, and it must not hide the others.
    pub fn reduce(&self, place: (&[u8], &[u8]), mut records: Vec<Record>) -> Result<Vec<Record>> {
        if records.len() < 2 {
            return Ok(records);
        }
        records.sort_by_key(|it| (it.version, it.value.is_none()));
        let mut kept: Vec<Record> = Vec::new();
        'records: for mut new in records.into_iter().rev() {
            for at in (0..kept.len()).rev() {
                if (kept[at].version > self.latest) != (new.version > self.latest) {
                    continue;
                }
                match self.winner(place, &new, &kept[at])? {
                    None => continue,
                    Some(Winner::Old) => continue 'records,
                    Some(Winner::New) => {}
                    Some(Winner::Merged(version, value)) => {
                        new = Record { version, value: Some(Value::Bytes(value)) };
                    }
                }
                kept.remove(at);
            }
            kept.push(new);
        }
        kept.sort_by_key(|it| it.version);
        Ok(kept)
    }
}

fn is_same(one: &Option<Value>, other: &Option<Value>) -> bool {
    match (one, other) {
        (Some(Value::Bytes(one)), Some(Value::Bytes(other))) => one == other,
        (Some(Value::Large(one)), Some(Value::Large(other))) => one.hash == other.hash,
        _ => false,
    }
}
