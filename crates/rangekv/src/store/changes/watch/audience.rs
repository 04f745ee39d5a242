//! The watchers of one tree, and the one comparison of two commits that serves them all.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use rangekv_tree::{Bytes, Catalog, Tree};

use super::queue::{Event, EventQueue};
use crate::error::Result;
use crate::record::Version;
use crate::shown::shown;
use crate::store::changes::cursor::ChangeCursor;

/// The watchers' queues, by prefix.
#[derive(Default)]
pub(super) struct Audience(BTreeMap<Vec<u8>, Vec<Arc<EventQueue>>>);

/// A tree's name, and the two commits to compare it in.
#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub tree: (Catalog, &'a [u8]),
    pub old: &'a ChangeCursor,
    pub new: &'a ChangeCursor,
}

impl Audience {
    pub fn of(prefix: &[u8], queue: &Arc<EventQueue>) -> Self {
        Self(BTreeMap::from([(prefix.to_vec(), vec![Arc::clone(queue)])]))
    }

    pub fn add(&mut self, others: Self) {
        for (prefix, queues) in others.0 {
            self.0.entry(prefix).or_default().extend(queues);
        }
    }

    /// Forgets the watchers that were dropped. Returns whether any are left.
    pub fn prune(&mut self) -> bool {
        self.0.retain(|_, queues| {
            queues.retain(|queue| !queue.is_closed());
            !queues.is_empty()
        });
        !self.0.is_empty()
    }

    pub fn queues(&self) -> impl Iterator<Item = &Arc<EventQueue>> {
        self.0.values().flatten()
    }

    /// Tells each watcher what has changed for it. Returns whether there was anything to tell.
    pub fn tell(&self, step: Step<'_>) -> bool {
        let mut reached = Bytes::default();
        self.compare(step, &mut reached).unwrap_or_else(|_| {
            // Each goes on alone, and fails only if the fault lies in the way to its own keys.
            for (prefix, queues) in &self.0 {
                for queue in queues {
                    if let Err(error) = Self::of(prefix, queue).compare(step, &mut reached.clone())
                    {
                        queue.lag(Some(error));
                    }
                }
            }
            true
        })
    }

    /// Starts at the key `reached`, and keeps it past all that have been told.
    fn compare(&self, step: Step<'_>, reached: &mut Bytes) -> Result<bool> {
        let (catalog, name) = step.tree;
        let (old, new) = (step.old.tree(catalog, name)?, step.new.tree(catalog, name)?);
        if old.exists() && !new.exists() {
            self.queues().for_each(|queue| queue.push(Event::DropTree));
            return Ok(true);
        }
        // Compaction changes every page and no label, and must not wait for us to read them all.
        if old.summary() == new.summary() {
            return Ok(false);
        }
        let mut told = false;
        'spans: while let Some(from) = self.first_watched_from(reached) {
            for key in new.changes_since(&old, &from, None) {
                let key = key?;
                let queues = self.listeners_to(&key);
                let unwatched = queues.is_empty();
                if !unwatched && let Some(event) = event(step, &old, &new, &key)? {
                    queues.iter().for_each(|queue| queue.push(event.clone()));
                    told = true;
                }
                *reached = [&key, &[0][..]].concat().into();
                if unwatched {
                    continue 'spans;
                }
            }
            break;
        }
        Ok(told)
    }

    /// The lowest key from `key` on that a watcher may want to hear of.
    fn first_watched_from(&self, key: &Bytes) -> Option<Bytes> {
        if !self.listeners_to(key).is_empty() {
            return Some(key.clone());
        }
        let mut later = self.0.range::<[u8], _>((Excluded(&**key), Unbounded));
        later.next().map(|(prefix, _)| prefix[..].into())
    }

    /// The queues that take events, and whose prefixes `key` starts with.
    fn listeners_to(&self, mut key: &[u8]) -> Vec<&EventQueue> {
        let mut found = Vec::new();
        while let Some((prefix, queues)) =
            self.0.range::<[u8], _>((Unbounded, Included(key))).next_back()
        {
            let mut common = prefix.iter().zip(key).take_while(|(a, b)| a == b).count();
            if common == prefix.len() {
                found.extend(queues.iter().map(|queue| &**queue).filter(|q| q.takes_events()));
                let Some(shorter) = common.checked_sub(1) else { break };
                common = shorter;
            }
            key = &key[..common];
        }
        found
    }
}

/// What a key whose entries differ means to an application.
fn event(step: Step<'_>, old: &Tree, new: &Tree, key: &[u8]) -> Result<Option<Event>> {
    let (catalog, name) = step.tree;
    // Copies, so that an event does not keep a whole page in memory.
    let (stored, key) = (new.get(key)?, Bytes::from(key));
    Ok(match stored.map(|stored| stored.value) {
        Some(Some(value)) => {
            Some(Event::Insert { value: Bytes::from(&*shown(new.note(), &key, value)?), key })
        }
        // The application may have read a value that came and went between our two looks.
        Some(None) => Some(Event::Remove { key }),
        None => match old.stamp(&key)? {
            Some((_, true)) if catalog == Catalog::Local => Some(Event::Remove { key }),
            Some((stamp, true))
                if step.new.was_deleted(name, &key, Version::from_micros(stamp))? =>
            {
                Some(Event::Remove { key })
            }
            Some((_, true)) => Some(Event::Evict { key }),
            _ => None,
        },
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::store::Store;

    /// The events for each of `prefixes` in the tree "t".
    fn events(old: &ChangeCursor, new: &ChangeCursor, prefixes: &[Vec<u8>]) -> Vec<Vec<Event>> {
        let mut audience = Audience::default();
        let queues: Vec<Arc<EventQueue>> = prefixes.iter().map(|_| Arc::default()).collect();
        prefixes.iter().zip(&queues).for_each(|(p, queue)| audience.add(Audience::of(p, queue)));
        audience.tell(Step { tree: (Catalog::Main, b"t"), old, new });
        let drain = |queue: &Arc<EventQueue>| {
            std::iter::from_fn(|| queue.pop_within(Duration::ZERO)).map(Result::unwrap).collect()
        };
        queues.iter().map(drain).collect()
    }

    #[test]
    fn keys_that_leave_no_tombstone_were_deleted_or_evicted_or_went_with_their_tree() {
        let store = Store::temporary().unwrap();
        let (tree, now) =
            (store.open_tree("t").unwrap(), || ChangeCursor::latest(store.database()).unwrap());
        let (no_tree, all) = (now(), [Vec::new()]);
        for (key, micros) in [("evicted", 10), ("purged", 1), ("too old", 1)] {
            tree.insert_at(key, "", Version::from_micros(micros)).unwrap();
        }
        let start = now();
        tree.remove_at("purged", Version::from_micros(2)).unwrap();
        tree.purge(Version::from_micros(5)).unwrap();
        let purged = now();
        tree.remove_at("too old", Version::from_micros(2)).unwrap();
        let mut txn = tree.write().unwrap();
        txn.erase(b"evicted").unwrap();
        txn.commit().unwrap();

        let key = |key: &str| Bytes::from(key.as_bytes());
        assert_eq!(events(&start, &purged, &all), [[Event::Remove { key: key("purged") }]]);
        assert_eq!(
            events(&purged, &now(), &all),
            [[Event::Evict { key: key("evicted") }, Event::Remove { key: key("too old") }]]
        );
        assert_eq!(events(&start, &no_tree, &all), [[Event::DropTree]]);
    }

    #[test]
    fn each_of_many_nested_prefixes_gets_exactly_its_own_keys() {
        let store = Store::temporary().unwrap();
        let (tree, now) =
            (store.open_tree("t").unwrap(), || ChangeCursor::latest(store.database()).unwrap());
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut words = |count: u64, max_len| -> Vec<Vec<u8>> {
                let word =
                    |_| (0..rng.usize(..=max_len)).map(|_| [0, 1, 255][rng.usize(..3)]).collect();
                (0..count).map(word).collect()
            };
            let (prefixes, mut keys, old) = (words(seed % 12, 4), words(40, 6), now());
            let mut txn = tree.write().unwrap();
            keys.iter().for_each(|key| txn.insert(key, [0; 200]).unwrap());
            txn.commit().unwrap();
            keys.sort();
            keys.dedup();
            for (prefix, events) in prefixes.iter().zip(events(&old, &now(), &prefixes)) {
                let expected = keys
                    .iter()
                    .filter(|key| key.starts_with(prefix))
                    .map(|key| Event::Insert { key: key[..].into(), value: vec![0; 200].into() });
                assert_eq!(events, expected.collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
