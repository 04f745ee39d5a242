//! What a store and an archive must have, worked out from the writes alone.

use std::collections::BTreeMap;

use rangekv::Store;

/// A tree with a merge function, which keeps the greater value. Nothing is deleted there.
pub const MERGING: &str = "most";
pub const TREES: [&str; 3] = ["", "other", MERGING];

pub type Key = (&'static str, Vec<u8>);

/// They sort as they beat each other. No two writes of a key have one version, but in the merging tree.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record {
    pub version: u64,
    pub value: Option<Vec<u8>>,
}

impl std::fmt::Debug for Record {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{:?} at {}",
            self.value.as_ref().map(|it| &it[..2]),
            self.version % 1_000_000_000
        )
    }
}

pub type Records = BTreeMap<Key, Record>;

pub fn records_of(store: &Store) -> Records {
    let of_tree = |tree| {
        store.open_tree(tree).unwrap().records(..).map(move |record| {
            let record = record.unwrap();
            let (version, value) = (record.version.as_micros(), record.value.map(|it| it.to_vec()));
            ((tree, record.key.to_vec()), Record { version, value })
        })
    };
    TREES.into_iter().flat_map(of_tree).collect()
}

pub fn values_of(records: &Records) -> BTreeMap<&Key, &[u8]> {
    records.iter().filter_map(|(key, record)| Some((key, &record.value.as_ref()?[..8]))).collect()
}

pub fn join(into: &mut Records, more: impl IntoIterator<Item = (Key, Record)>) {
    for (key, record) in more {
        let old = into.entry(key).or_insert_with(|| record.clone());
        *old = record.max(old.clone());
    }
}

#[derive(Default)]
pub struct Model {
    /// Every write, with its time.
    pub writes: Vec<(u64, Key, Record)>,
    /// The winners of what syncs have reported to be in the archive, and the same as of some times.
    pub published: Records,
    pub past: Vec<(u64, Records)>,
    /// The latest time that any replica has purged to, and that the archive was pruned to.
    pub purged: u64,
    pub pruned: u64,
}

impl Model {
    pub fn winners(&self) -> Records {
        let mut winners = Records::new();
        join(
            &mut winners,
            self.writes.iter().map(|(_, key, record)| (key.clone(), record.clone())),
        );
        winners
    }

    /// Fails unless each of `least` is in `found` or beaten there, and all else there was written by `time`.
    pub fn check(&self, found: &Records, least: &Records, time: u64) {
        for (key, record) in found {
            let is_written =
                self.writes.iter().any(|it| it.0 <= time && (&it.1, &it.2) == (key, record));
            assert!(is_written, "{key:?} has {record:?}, which nobody had written");
        }
        for (key, least) in least {
            let is_deleted = |(_, of, it): &(u64, Key, Record)| {
                of == key && it >= least && it.value.is_none() && it.version < self.purged
            };
            let is_right =
                found.get(key).map_or_else(|| self.writes.iter().any(is_deleted), |it| it >= least);
            assert!(is_right, "{key:?} has {:?}, and not {least:?}", found.get(key));
        }
    }

    /// Likewise for a restore, which gives new versions.
    pub fn check_values(&self, found: &Records, least: &Records, time: u64) {
        for key in found.keys().chain(least.keys()) {
            let value = found.get(key).and_then(|record| record.value.as_ref());
            let is_possible = |(at, of, it): &(u64, Key, Record)| {
                *at <= time && of == key && Some(it) >= least.get(key) && it.value.as_ref() == value
            };
            let is_right = (value.is_none() && !least.contains_key(key))
                || self.writes.iter().any(is_possible);
            assert!(
                is_right,
                "{key:?} has {:?} as of {time}, and not {:?}",
                found.get(key),
                least.get(key)
            );
        }
    }
}
