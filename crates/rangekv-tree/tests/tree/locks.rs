//! The system's locks, against a table of who holds what.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rangekv_tree::{Disk, DiskFile, OsDisk};

/// Where a store's locks lie.
const FIRST: u64 = 1 << 62;
const BYTES: u64 = 12;

fn open(file: &tempfile::NamedTempFile) -> Box<dyn DiskFile> {
    OsDisk.open(file.path(), true).unwrap()
}

#[test]
fn openings_take_see_and_lose_locks_as_the_table_says() {
    let (file, mut rng) = (tempfile::NamedTempFile::new().unwrap(), fastrand::Rng::with_seed(1));
    let mut openings = [(); 3].map(|()| open(&file));
    // By byte and opening: whether the lock is exclusive.
    let mut table = BTreeMap::<(u64, usize), bool>::new();
    for _ in 0..3000 {
        let (me, byte) = (usize::from(rng.u8(..3)), FIRST + rng.u64(..BYTES));
        let others = || table.iter().filter(|((_, holder), _)| *holder != me);
        match rng.u8(..40) {
            0 => {
                openings[me] = open(&file);
                table.retain(|(_, holder), _| *holder != me);
            }
            1..12 => {
                openings[me].unlock(byte).unwrap();
                table.remove(&(byte, me));
            }
            12..22 => {
                let exclusive = table.get(&(byte, me)).copied().unwrap_or(rng.u8(..4) == 0);
                let free = !others().any(|((at, _), theirs)| *at == byte && (exclusive || *theirs));
                assert_eq!(openings[me].try_lock(byte, exclusive).unwrap(), free);
                table.extend(free.then_some(((byte, me), exclusive)));
            }
            _ => {
                let bytes = byte..byte + rng.choice([0, 1, 2, 5, 1 << 40]).unwrap();
                let held: Vec<_> =
                    others().map(|((at, _), _)| *at).filter(|at| bytes.contains(at)).collect();
                let any = openings[me].any_locked_by_others(bytes.clone()).unwrap();
                assert_eq!(any, !held.is_empty());
                let found = openings[me].locked_by_others(bytes).unwrap();
                assert!(
                    found.map_or(held.is_empty(), |at| held.contains(&at)),
                    "{found:?} {held:?}"
                );
            }
        }
    }
}

#[test]
fn asking_about_locks_neither_looks_like_one_nor_hides_one() {
    let (file, done) = (tempfile::NamedTempFile::new().unwrap(), AtomicBool::new(false));
    let (asker, other, pin) = (open(&file), open(&file), FIRST + BYTES);
    assert!(asker.try_lock(pin, false).unwrap());
    let sound = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                asker.locked_by_others(FIRST..pin + 1).unwrap();
                std::thread::yield_now();
            }
        });
        let rounds = scope.spawn(|| {
            for round in 0..300 {
                assert!(other.try_lock(FIRST, round % 2 == 0).unwrap());
                other.unlock(FIRST).unwrap();
                assert_eq!(other.locked_by_others(FIRST..pin + 1).unwrap(), Some(pin));
                assert!(!other.try_lock(pin, true).unwrap());
            }
        });
        let sound = rounds.join().is_ok();
        done.store(true, Relaxed);
        sound
    });
    assert!(sound);
}
