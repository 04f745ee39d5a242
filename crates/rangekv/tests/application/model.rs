//! What a document must show, worked out with no merge: its store has heard of a set of writes, and
//! applies those that no delete has ended in the order of their times.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Map, Value, json};

#[derive(Clone, Debug)]
enum Change {
    Set(Value),
    Remove,
    MakeObject,
}

#[derive(Clone, Debug)]
struct Write {
    /// The time of the write that had made the document, as far as this one's store knew.
    birth: usize,
    /// `None` for a delete.
    changes: Option<Vec<(Vec<String>, Change)>>,
}

/// The writes to one key that a store has heard of, by their times.
#[derive(Clone, Debug, Default)]
pub struct Heard(BTreeMap<usize, Write>);

#[derive(Clone, Debug)]
pub enum Action {
    Assign(Value),
    Patch(Value),
    Delete,
}

impl Heard {
    pub fn and(&self, other: &Self) -> Self {
        Self(self.0.iter().chain(&other.0).map(|(time, write)| (*time, write.clone())).collect())
    }

    fn alive(&self) -> impl Iterator<Item = &Write> {
        let deleted = self.0.iter().rfind(|(_, write)| write.changes.is_none()).map(|it| *it.0);
        self.0.values().filter(move |write| Some(write.birth) > deleted)
    }

    pub fn shown(&self) -> Option<Value> {
        let mut document = None;
        for (path, change) in self.alive().flat_map(|write| write.changes.iter().flatten()) {
            let mut at = document.get_or_insert(json!({}));
            let Some((last, outer)) = path.split_last() else {
                if let Change::Set(value) = change {
                    *at = value.clone();
                }
                continue;
            };
            for name in outer {
                at = object(at).entry(name).or_insert(json!({}));
            }
            match change {
                Change::Set(value) => drop(object(at).insert(last.clone(), value.clone())),
                Change::Remove => drop(object(at).remove(last)),
                Change::MakeObject => _ = object(object(at).entry(last).or_insert(json!({}))),
            }
        }
        document
    }

    /// A write to a tree of documents.
    pub fn edit(&mut self, time: usize, action: &Action) {
        let mut changes = Vec::new();
        match action {
            Action::Delete => return self.replace(time, None),
            Action::Patch(patch) => list(&[], None, patch, true, &mut changes),
            Action::Assign(new) => list(&[], self.shown().as_ref(), new, false, &mut changes),
        }
        let birth = self.alive().map(|write| write.birth).max().unwrap_or(time);
        if !changes.is_empty() {
            self.0.insert(time, Write { birth, changes: Some(changes) });
        }
    }

    /// A write to a plain tree.
    pub fn replace(&mut self, time: usize, value: Option<Value>) {
        let changes = value.map(|value| vec![(Vec::new(), Change::Set(value))]);
        self.0.insert(time, Write { birth: time, changes });
    }
}

fn object(value: &mut Value) -> &mut Map<String, Value> {
    if !value.is_object() {
        *value = json!({});
    }
    value.as_object_mut().unwrap()
}

fn list(
    path: &[String],
    old: Option<&Value>,
    new: &Value,
    is_patch: bool,
    out: &mut Vec<(Vec<String>, Change)>,
) {
    let within = |name: &String| [path, std::slice::from_ref(name)].concat();
    match new {
        _ if old == Some(new) => {}
        Value::Null if is_patch => out.push((path.to_vec(), Change::Remove)),
        Value::Object(members) => {
            out.push((path.to_vec(), Change::MakeObject));
            for (name, value) in members {
                list(&within(name), old.and_then(|old| old.get(name)), value, is_patch, out);
            }
            let had = old.and_then(Value::as_object).into_iter().flat_map(Map::keys);
            out.extend(
                had.filter(|it| !members.contains_key(*it)).map(|it| (within(it), Change::Remove)),
            );
        }
        value => out.push((path.to_vec(), Change::Set(value.clone()))),
    }
}

/// An object over so few names that writes meet, and fields change their types.
pub fn any_object(rng: &mut Rng, depth: u32) -> Value {
    let member = |rng: &mut Rng| match rng.u8(..7) {
        0 | 1 => Value::Null,
        2 => json!([rng.u8(..3), {"x": null}]),
        3..5 if depth < 3 => any_object(rng, depth + 1),
        _ => json!(rng.u8(..100)),
    };
    let names = Vec::from_iter(["a", "b", "c"].into_iter().filter(|_| rng.bool()));
    Value::Object(names.into_iter().map(|name| (name.to_owned(), member(rng))).collect())
}

pub fn any_action(rng: &mut Rng) -> Action {
    match rng.u8(..10) {
        0..2 => Action::Delete,
        2..5 => Action::Assign(any_object(rng, 0)),
        _ => Action::Patch(any_object(rng, 0)),
    }
}
