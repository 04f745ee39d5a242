//! Random sequences of every cursor move, against an index into a sorted list.

use fastrand::Rng;
use rangekv_tree::{Config, Cursor, Database, Entry, Monoid};

use crate::model::*;
use crate::monoids;

#[test]
fn a_cursor_follows_an_index() {
    for mut rng in seeds(24) {
        let monoid = rng.choice(monoids::all()).unwrap();
        let size = rng.choice([0, 1, 20, 400, 4000]).unwrap();
        let model: Model =
            (0..size).map(|_| (random_key(&mut rng, 8000), random_record(&mut rng))).collect();
        let entries: Vec<_> = model.iter().map(entry).collect();
        let database = Database::temporary(&Config::default(), monoid.clone()).unwrap();
        let mut txn = database.write().unwrap();
        let tree = txn.open(b"").unwrap();
        entries.iter().for_each(|&entry| txn.put(tree, entry).unwrap());
        txn.commit().unwrap();
        for _ in 0..20 {
            // A hint must be harmless, whatever its keys.
            let keys: Vec<_> = (0..rng.usize(..40)).map(|_| random_key(&mut rng, 8000)).collect();
            default_tree(&database).prefetch(keys.iter().map(Vec::as_slice));
            check_moves(&mut rng, default_tree(&database).cursor(), &entries, &*monoid);
        }
    }
}

pub fn check_moves(rng: &mut Rng, cursor: Cursor, entries: &[Entry<'_>], monoid: &dyn Monoid) {
    let mut pair = Pair { cursor, entries, monoid, at: 0, marked: 0 };
    for _ in 0..40 {
        pair.step(rng);
        pair.check_position();
    }
}

struct Pair<'a> {
    cursor: Cursor,
    entries: &'a [Entry<'a>],
    monoid: &'a dyn Monoid,
    at: usize,
    marked: usize,
}

impl Pair<'_> {
    fn step(&mut self, rng: &mut Rng) {
        let (cursor, entries, start) = (&mut self.cursor, self.entries, self.at);
        let nearby = (start + rng.usize(..80)).saturating_sub(20);
        let rank = if rng.bool() { nearby } else { rng.usize(..entries.len() + 2) };
        let key = match entries.get(rank) {
            // Separators are prefixes of keys, so these hit them exactly.
            Some(entry) if rng.bool() => {
                entry.key[..entry.key.len().saturating_sub(rng.usize(..3))].to_vec()
            }
            _ => random_key(rng, 8000),
        };
        let of_key = entries.partition_point(|entry| *entry.key < *key);
        let mut passed = None;
        self.at = match rng.u8(..13) {
            0 => cursor.seek(&key).map(|()| of_key).unwrap(),
            1 => cursor.seek_rank(rank as u64).map(|()| rank.min(entries.len())).unwrap(),
            2 => {
                cursor.seek_live_rank(rank as u64).unwrap();
                (0..entries.len())
                    .filter(|&at| entries[at].value.is_some())
                    .nth(rank)
                    .unwrap_or(entries.len())
            }
            3 | 4 => {
                passed = Some(cursor.advance_to(Some(&key)).unwrap());
                of_key.max(start)
            }
            5 => {
                passed = rng.bool().then(|| cursor.advance_to(None).unwrap());
                cursor.seek_end();
                entries.len()
            }
            6 | 7 => {
                let (slack, target) = (rng.choice([0, 5, 300]).unwrap(), rank.min(entries.len()));
                passed = Some(cursor.advance_near(rank as u64, slack as u64).unwrap());
                let at = cursor.rank() as usize;
                assert!(if target > start {
                    at > start && at.abs_diff(target) <= slack
                } else {
                    at == start
                });
                at
            }
            8 => {
                assert_eq!(
                    cursor.next().unwrap().map(|next| next.key()).as_deref(),
                    entries.get(start).map(|next| next.key)
                );
                (start + 1).min(entries.len())
            }
            9 => {
                let expected = start.checked_sub(1).map(|before| entries[before].key);
                assert_eq!(cursor.prev().unwrap().map(|entry| entry.key()).as_deref(), expected);
                start.saturating_sub(1)
            }
            10 => {
                let (labels, width) =
                    (cursor.next_labels(rank as u64).unwrap(), self.monoid.width());
                assert_eq!(labels.is_empty(), rank.min(entries.len()) <= start);
                for (label, &entry) in labels.chunks(width).zip(&entries[start..]) {
                    let mut expected = vec![0; width];
                    self.monoid.lift(entry, &mut expected);
                    assert_eq!(label, expected);
                }
                assert!(start + labels.len() / width <= rank.max(start));
                start + labels.len() / width
            }
            11 => {
                cursor.mark();
                self.marked = start;
                start
            }
            _ => {
                cursor.rewind();
                self.marked
            }
        };
        if let Some(summary) = passed {
            assert_summary(&summary, self.monoid, entries[start..self.at].iter().copied());
        }
    }

    fn check_position(&self) {
        let live = self.entries[..self.at].iter().filter(|entry| entry.value.is_some()).count();
        assert_eq!((self.cursor.rank(), self.cursor.live_rank()), (self.at as u64, live as u64));
        match self.cursor.bound().unwrap() {
            Some(bound) => {
                assert_eq!(self.entries.partition_point(|entry| *entry.key < *bound), self.at)
            }
            None => assert_eq!(self.at, self.entries.len()),
        }
    }
}
