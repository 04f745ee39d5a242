//! What a store may hold, worked out from the steps alone.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::rc::Rc;

use rangekv::{Bytes, Store};

use super::workload::Step;
use crate::support::all_records;

/// A tree's name and a key.
pub type Place = (Rc<[u8]>, Rc<[u8]>);

#[derive(Clone, PartialEq)]
pub struct Written {
    /// The whole seconds of the version. Each step runs in a second of its own.
    second: u64,
    value: Option<Bytes>,
}

pub type Records = BTreeMap<Place, Written>;

pub fn read_records(store: &Store) -> rangekv::Result<Records> {
    let records = all_records(store)?.into_iter().map(|(tree, record)| {
        let second = record.version.as_micros() / 1_000_000;
        ((tree.into(), record.key[..].into()), Written { second, value: record.value })
    });
    Ok(records.collect())
}

fn apply(records: &Rc<Records>, step: &Step, second: u64) -> Rc<Records> {
    let mut records = records.clone();
    match step.inner() {
        Step::Commit(writes) | Step::Mixed(writes) | Step::Pull(writes) => {
            let written =
                writes.iter().cloned().map(|(place, value)| (place, Written { second, value }));
            Rc::make_mut(&mut records).extend(written);
        }
        Step::Restore(writes) => {
            let backup: BTreeMap<_, _> = writes.iter().cloned().collect();
            let records = Rc::make_mut(&mut records);
            for (_, written) in records.iter_mut().filter(|(place, _)| place.0.is_empty()) {
                if written.value.is_some() {
                    *written = Written { second, value: None };
                }
            }
            let live =
                backup.into_iter().filter(|(place, value)| place.0.is_empty() && value.is_some());
            records.extend(live.map(|(place, value)| (place, Written { second, value })));
        }
        Step::Purge(tree) => Rc::make_mut(&mut records)
            .retain(|place, written| place.0 != *tree || written.value.is_some()),
        _ => {}
    }
    records
}

/// Each record is as in one of the two. They differ only after a step that commits in batches.
#[derive(Clone)]
pub struct State([Rc<Records>; 2]);

impl State {
    fn exactly(records: Records) -> Self {
        let records = Rc::new(records);
        Self([records.clone(), records])
    }

    fn first_mismatch<'a>(&'a self, found: &'a Records) -> Option<&'a Place> {
        if self.0.iter().any(|records| **records == *found) {
            return None;
        }
        let mut places = found.keys().chain(self.0.iter().flat_map(|records| records.keys()));
        places.find(|place| self.0.iter().all(|records| records.get(place) != found.get(place)))
    }
}

/// Fails, naming a wrong key for each state, unless `found` is one of `states`.
pub fn require_one_of<'a>(
    states: impl Iterator<Item = &'a State> + Clone,
    found: &Records,
) -> Result<(), String> {
    if states.clone().any(|state| state.first_mismatch(found).is_none()) {
        return Ok(());
    }
    let places = states.filter_map(|state| state.first_mismatch(found));
    let keys: Vec<_> =
        places.map(|(_, key)| key[..key.len().min(12)].escape_ascii().to_string()).collect();
    Err(format!("the {} records match no allowed state; first wrong keys: {keys:?}", found.len()))
}

#[derive(Clone)]
pub struct Model {
    /// What a reader may see now: more than one state while a step's outcome is open.
    pub visible: Vec<State>,
    /// What else a power cut may leave, because the commits since then are not known to be synced.
    pub earlier: Vec<State>,
    /// Whether the store's creation, or a commit to it, has been acknowledged.
    pub exists: bool,
    /// The time of the latest step.
    pub second: u64,
    /// The formats that the store may have. It is made in the first.
    pub formats: RangeInclusive<u32>,
    /// The numbers of the keys of which at least one opens the store. A plain store has key 0.
    pub keys: RangeInclusive<u8>,
    /// The keys up to this one have been replaced for good.
    pub retired_key: u8,
}

impl Default for Model {
    fn default() -> Self {
        Self::in_format(3)
    }
}

impl Model {
    pub fn in_format(format: u32) -> Self {
        let (visible, formats) = (vec![State::exactly(Records::new())], format..=format);
        Self {
            visible,
            earlier: Vec::new(),
            exists: false,
            second: 1_700_000_000,
            formats,
            keys: 0..=0,
            retired_key: 0,
        }
    }

    pub fn encrypted() -> Self {
        Self { keys: 1..=1, ..Self::default() }
    }

    /// The model while `step` runs, and after it has failed.
    pub fn during(&self, step: &Step) -> Self {
        let mut model = self.clone();
        model.second += 1;
        if matches!(step.inner(), Step::Upgrade) {
            model.formats = *self.formats.start()..=3;
        }
        if matches!(step.inner(), Step::Rekey) {
            model.keys = *self.keys.start()..=self.keys.end() + 1;
        }
        for State([from, to]) in self.visible.iter().filter(|_| step.writes()) {
            let start = match step.inner() {
                Step::Commit(_) | Step::Mixed(_) | Step::Purge(_) => {
                    apply(from, step, model.second)
                }
                _ => from.clone(),
            };
            model.visible.push(State([start, apply(to, step, model.second)]));
        }
        model
    }

    /// The model once `step` has succeeded, before anything is known to be synced.
    pub fn after(&self, step: &Step) -> Self {
        let mut model = self.during(step);
        if matches!(step.inner(), Step::Upgrade) {
            model.formats = 3..=3;
        }
        if matches!(step.inner(), Step::Rekey) {
            model.retired_key = *self.keys.end();
            model.keys = self.keys.end() + 1..=self.keys.end() + 1;
        }
        if step.writes() {
            let next = |state: &State| {
                State(state.0.each_ref().map(|records| apply(records, step, model.second)))
            };
            model.earlier.append(&mut model.visible);
            model.visible = self.visible.iter().map(next).collect();
        }
        model
    }

    /// Narrows the model to what a reader has seen. Later commits must build on that.
    pub fn observe(&mut self, found: Records) {
        self.earlier.append(&mut self.visible);
        self.visible.push(State::exactly(found));
    }
}
