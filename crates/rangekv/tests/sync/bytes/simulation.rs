//! Replicas that are written, copied, restored and cut off at random, so that bookmarks go stale and
//! values arrive in parts. Each sync is held to a model that knows of neither.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use rangekv::{AnswerOptions, Cancel, Direction, Error, Session, Store, SyncOptions};

use super::prose;
use crate::support::*;

const REPLICAS: usize = 3;

/// How often the runs have listed, fetched, and been given a false place.
static SEEN: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

struct World<'a> {
    folder: tempfile::TempDir,
    stores: Vec<Store>,
    /// Files as some replica once was.
    copies: Vec<PathBuf>,
    version: u64,
    rng: &'a mut Rng,
}

impl World<'_> {
    fn path(&self, replica: usize) -> PathBuf {
        self.folder.path().join(replica.to_string())
    }

    fn write(&mut self, replica: usize) {
        let (rng, store) = (&mut *self.rng, &self.stores[replica]);
        let (old, mut new) = (contents(store), Contents::new());
        for _ in 0..[1, 3, 40][rng.usize(..3)] {
            let is_large = rng.u8(..8) == 0;
            let key = if is_large {
                format!("large {}", rng.u8(..3))
            } else {
                rng.u16(..200).to_string()
            };
            let place = (["", "a"][rng.usize(..2)].into(), key.into_bytes());
            let value = match old.get(&place).and_then(|record| record.1.clone()) {
                _ if rng.u8(..6) == 0 => None,
                Some(mut value) if is_large && rng.u8(..4) > 0 => {
                    let at = rng.usize(..value.len());
                    value.splice(at..value.len().min(at + rng.usize(..500)), noise(rng, 600));
                    Some(value)
                }
                _ => {
                    let bytes = if is_large { [3000, 70_000, 300_000] } else { [0, 60, 400] }
                        [rng.usize(..3)];
                    Some(if rng.bool() { prose(rng, bytes) } else { noise(rng, bytes) })
                }
            };
            // Some writes tie with others, or come from a device that was away.
            self.version += rng.u64(..2);
            new.insert(place, (self.version - [0, 0, 0, 50][rng.usize(..4)], value));
        }
        write(store, &new);
    }

    /// Closes a replica, keeps a copy of its file, and may put another in its place.
    fn swap_file(&mut self, replica: usize) {
        let (path, copy) = (self.path(replica), self.path(REPLICAS + self.copies.len()));
        let store = self.stores.remove(replica);
        if self.rng.bool() {
            store.backup(&copy).unwrap();
            drop(store);
        } else {
            drop(store);
            std::fs::copy(&path, &copy).unwrap();
        }
        self.copies.push(copy);
        if self.rng.bool() {
            std::fs::remove_file(&path).unwrap();
            std::fs::copy(self.rng.choice(&self.copies).unwrap(), &path).unwrap();
        }
        self.stores.insert(replica, quick_options().open(path).unwrap());
    }

    fn sync(&mut self, [here, there]: [usize; 2]) {
        use Direction::*;
        let direction = [Both, Both, Both, Pull, Push, Mirror][self.rng.usize(..6)];
        let options = SyncOptions::new().direction(direction).threshold(4).metered(self.rng.bool());
        let limit = [1000, 100_000, usize::MAX, usize::MAX][self.rng.usize(..4)];
        let before = [here, there].map(|replica| contents(&self.stores[replica]));
        let expected = match direction {
            Both => [0, 1].map(|_| merged(&before[0], &before[1])),
            Pull => [merged(&before[0], &before[1]), before[1].clone()],
            Push => [before[0].clone(), merged(&before[0], &before[1])],
            _ => [before[1].clone(), before[1].clone()],
        };
        let limit = self.rng.usize(limit / 2..limit);
        let (is_done, written) = match direction {
            Mirror => (self.mirror([here, there], &options, limit, &before), None),
            _ => self.carry([here, there], &options, limit),
        };
        for (side, replica) in [here, there].into_iter().enumerate() {
            let mut after = contents(&self.stores[replica]);
            written.iter().filter(|_| side == 1).for_each(|place| drop(after.remove(place)));
            assert!(!is_done || after == expected[side], "{direction:?}");
            for place in after.keys().chain(before[side].keys()) {
                assert!(
                    [&before[side], &expected[side]]
                        .iter()
                        .any(|it| it.get(place) == after.get(place))
                );
            }
        }
    }

    /// Says whether it ran to its end. One that is refused must have changed nothing.
    fn mirror(
        &mut self,
        [here, there]: [usize; 2],
        options: &SyncOptions,
        limit: usize,
        before: &[Contents; 2],
    ) -> bool {
        let is_live = |side: usize, place| {
            before[side].get(place).is_some_and(|it: &(_, Option<_>)| it.1.is_some())
        };
        let going =
            before[0].keys().filter(|place| is_live(0, *place) && !is_live(1, *place)).count()
                as u64;
        let (most, cancel) = (self.rng.u64(..30), Cancel::new());
        let options = options.clone().max_delete_total(most).cancel(cancel.clone()).on_progress(
            move |progress| {
                if progress.bytes_received > limit as u64 {
                    cancel.cancel();
                }
            },
        );
        match self.stores[here].reconcile_with(&self.stores[there], &options) {
            Ok(_) => assert!(going <= most),
            Err(Error::TooManyDeletes { .. }) => {
                assert!(going > most && contents(&self.stores[here]) == before[0]);
                return false;
            }
            Err(error) => {
                assert!(error.to_string().contains("cancelled"), "{error}");
                return false;
            }
        }
        true
    }

    /// Says whether it ran to its end. The answerer may write a record meanwhile, and lie that the
    /// sync has covered it.
    fn carry(
        &mut self,
        [here, there]: [usize; 2],
        options: &SyncOptions,
        limit: usize,
    ) -> (bool, Option<Place>) {
        let (hub, options) = (&self.stores[there], options.clone().compress(self.rng.bool()));
        let answerer = Session::answer(hub, &AnswerOptions::new().threshold(4));
        let mut sides = [Session::reconcile(&self.stores[here], &options).unwrap(), answerer];
        let lie = (self.rng.u8(..4) == 0).then(|| place(format!("unseen {}", self.rng.u64(..))));
        let (mut carried, mut written) = (0, None);
        let link = |_, frame: &mut Vec<u8>| {
            if let Some(place) = lie.as_ref().filter(|_| frame[0] == PLACE) {
                hub.insert_at(&place.1, "", at(1)).unwrap();
                (*frame, written) = (latest_place(hub), lie.clone());
                SEEN[2].fetch_add(1, Relaxed);
            }
            if let Some(index) = [RECENT, ASKS].iter().position(|kind| *kind == frame[0]) {
                SEEN[index].fetch_add(1, Relaxed);
            }
            carried += frame.len();
            carried < limit
        };
        carry(&mut sides, link).unwrap();
        (sides[0].is_done(), written)
    }
}

/// The frame in which `store` would tell a stranger its place.
fn latest_place(store: &Store) -> Vec<u8> {
    let (options, mut place) =
        (SyncOptions::new().direction(Direction::Pull).prefix("none"), Vec::new());
    let link = |_, frame: &mut Vec<u8>| {
        place.extend(frame.iter().filter(|_| frame[0] == PLACE));
        true
    };
    carry(&mut sessions(&super::empty(), store, &options), link).unwrap();
    place
}

/// The higher version wins, then a tombstone, then the greater value.
fn merged(one: &Contents, other: &Contents) -> Contents {
    let (mut all, rank) =
        (one.clone(), |it: &(u64, Option<Vec<u8>>)| (it.0, it.1.is_none(), it.1.clone()));
    for (place, record) in other {
        if one.get(place).is_none_or(|old| old != record && rank(old) < rank(record)) {
            all.insert(place.clone(), record.clone());
        }
    }
    all
}

#[test]
fn no_bookmark_and_no_leftover_changes_a_result() {
    for_each_seed(12, |_, rng| {
        let folder = tempfile::tempdir().unwrap();
        let mut world = World { folder, stores: Vec::new(), copies: Vec::new(), version: 100, rng };
        world.stores =
            (0..REPLICAS).map(|it| quick_options().open(world.path(it)).unwrap()).collect();
        for _ in 0..120 {
            let here = world.rng.usize(..REPLICAS);
            let (there, first) =
                ((here + world.rng.usize(1..REPLICAS)) % REPLICAS, world.rng.u8(b'0'..=b'9'));
            match world.rng.u8(..20) {
                0..7 => world.write(here),
                7..16 => world.sync([here, there]),
                16 | 17 => world.swap_file(here),
                18 => world.stores[here].compact().unwrap(),
                _ => _ = world.stores[here].evict([first]..[first + 1]).unwrap(),
            }
        }
        assert!(world.stores.iter().all(|store| store.verify().unwrap().is_empty()));
    });
    let seen = SEEN.each_ref().map(|count| count.load(Relaxed));
    assert!(
        seen.iter().all(|count| *count > 20) || std::env::var_os("RANGEKV_SEED").is_some(),
        "{seen:?}"
    );
}
