//! Cursors against a model in which every commit ever made has a name of its own.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use rangekv_tree::{CommitNo, Database, Entry, HistoryCursor};

use super::{blank, config, open_database};
use crate::pages::find;
use crate::sim::SimDisk;
use crate::support::{STORE, seeds};

fn new_disk() -> SimDisk {
    let disk = SimDisk::default();
    Database::create(STORE.as_ref(), &config(&disk), blank(&[0]).unwrap()).unwrap();
    disk
}

/// Always the same change, so that two histories differ in nothing that a checksum could tell.
fn commit(database: &Database, durable: bool) {
    let mut txn = database.write().unwrap();
    let tree = txn.open(b"").unwrap();
    txn.put(tree, Entry { key: b"key", stamp: 0, value: Some(b"value") }).unwrap();
    txn.commit_with(durable).unwrap();
}

fn cursor(database: &Database) -> HistoryCursor {
    database.snapshot().unwrap().history_cursor().unwrap()
}

fn locate(database: &Database, cursor: HistoryCursor) -> Option<CommitNo> {
    database.snapshot().unwrap().locate(HistoryCursor::from_bytes(cursor.to_bytes())).unwrap()
}

/// A file, its open handles, and the name of each commit that led to its latest.
struct File {
    handles: Vec<Database>,
    disk: SimDisk,
    line: BTreeMap<u64, u64>,
    /// The latest commit that is known to be durable.
    durable: u64,
}

impl File {
    fn open(disk: SimDisk, mut line: BTreeMap<u64, u64>) -> Self {
        let database = open_database(&disk, STORE);
        let durable = database.latest_commit().unwrap().get();
        line.retain(|number, _| *number <= durable);
        Self { handles: vec![database], disk, line, durable }
    }

    /// The store that was written beside this one, which shares no commit with it.
    fn take_copy(&self) -> Self {
        let copy = SimDisk::with_file(STORE, &self.disk.contents("copy"));
        self.disk.remove("copy");
        Self::open(copy, BTreeMap::new())
    }

    fn latest(&self) -> u64 {
        self.handles[0].latest_commit().unwrap().get()
    }
}

struct Taken {
    cursor: HistoryCursor,
    name: u64,
    /// The commits that it may name.
    numbers: std::ops::RangeInclusive<u64>,
}

#[test]
fn a_cursor_is_known_exactly_where_its_commit_led() {
    let mut outcomes = [0; 2];
    for seed in seeds(12, 1_000) {
        let (mut rng, mut names, mut taken) = (Rng::with_seed(seed), 0.., Vec::new());
        let mut files =
            [(); 2].map(|()| File::open(new_disk(), [(1, names.next().unwrap())].into()));
        for step in 0..150 {
            let (at, other) = (rng.usize(..2), rng.usize(..2));
            let file = &mut files[at];
            let handle = file.handles[rng.usize(..file.handles.len())].clone();
            match rng.u8(..40) {
                0..12 => commit(&handle, false),
                12..22 => {
                    commit(&handle, true);
                    file.durable = file.latest();
                }
                22..31 => {
                    file.handles.truncate(rng.usize(..3));
                    file.handles.push(open_database(&file.disk, STORE));
                }
                31 => handle.compact().unwrap(),
                32..35 => {
                    let named = locate(&handle, cursor(&handle)).unwrap().get();
                    let left = SimDisk::holding(file.disk.media().after_power_cut(&mut rng));
                    *file = File::open(left, file.line.clone());
                    assert!(file.latest() >= named, "RANGEKV_SEED={seed}: it was not durable");
                }
                35..38 => {
                    let copy = SimDisk::with_file(STORE, &file.disk.contents(STORE));
                    files[other] = File::open(copy, file.line.clone());
                }
                38 => {
                    handle.backup("copy".as_ref()).unwrap();
                    files[other] = file.take_copy();
                }
                _ => {
                    let (from, to, config) = (STORE.as_ref(), "copy".as_ref(), config(&file.disk));
                    Database::salvage(from, to, &config, &blank, &|_, _| Ok(())).unwrap();
                    files[other] = file.take_copy();
                }
            }
            for file in &mut files {
                let latest = file.latest();
                let name = *file.line.entry(latest).or_insert_with(|| names.next().unwrap());
                let (cursor, numbers) = (cursor(&file.handles[0]), file.durable..=latest);
                taken.push(Taken { cursor, name, numbers });
            }
            for file in &files {
                let line: BTreeSet<_> = file.line.values().collect();
                for it in taken.iter().filter(|_| rng.u8(..4) == 0) {
                    let found = locate(&file.handles[0], it.cursor);
                    let found = found.map(|number| it.numbers.contains(&number.get()));
                    let expected = line.contains(&it.name).then_some(true);
                    assert_eq!(found, expected, "RANGEKV_SEED={seed}, step {step}");
                    outcomes[usize::from(found.is_some())] += 1;
                }
            }
        }
    }
    assert!(outcomes.iter().all(|&count| count > 500), "{outcomes:?}");
}

#[test]
fn the_history_is_bounded_and_forgets_the_oldest_handles() {
    let disk = new_disk();
    let visit = |_| {
        let database = open_database(&disk, STORE);
        commit(&database, true);
        (cursor(&database), database.latest_commit().unwrap())
    };
    let cursors: Vec<_> = (0..2_200).map(visit).collect();
    let database = open_database(&disk, STORE);
    database.compact().unwrap();
    for (age, (cursor, number)) in cursors.into_iter().rev().enumerate().step_by(23) {
        assert_eq!(locate(&database, cursor), (age < 2_048).then_some(number), "{age}");
    }
    let before = database.pages_read();
    assert_eq!(database.verify().unwrap(), []);
    // The catalog, the one leaf, and the history.
    assert_eq!(database.pages_read() - before, 1 + 1 + 7);
}

#[test]
fn handles_that_stay_open_add_nothing_to_it() {
    let disk = new_disk();
    let handles = [(); 2].map(|()| open_database(&disk, STORE));
    let first = cursor(&handles[0]);
    handles.iter().cycle().take(2_200).for_each(|handle| commit(handle, true));
    assert_eq!(locate(&handles[1], first), Some(CommitNo::new(1)));
}

#[test]
fn a_cursor_shows_no_number_and_cannot_be_edited() {
    let database = open_database(&new_disk(), STORE);
    let (earlier, mut cursors) = (database.snapshot().unwrap(), Vec::new());
    for _ in 0..64 {
        commit(&database, true);
        cursors.push(cursor(&database));
    }
    assert_eq!(earlier.locate(cursors[0]).unwrap(), None);
    for at in 0..HistoryCursor::BYTES {
        let steps = cursors.windows(2).map(|two| two[0].to_bytes()[at] ^ two[1].to_bytes()[at]);
        assert!(steps.collect::<BTreeSet<_>>().len() > 32, "byte {at} has a pattern");
        let mut bytes = cursors[9].to_bytes();
        bytes[at] ^= 1;
        assert_eq!(locate(&database, HistoryCursor::from_bytes(bytes)), None);
    }
}

#[test]
fn an_older_format_has_no_cursors() {
    let disk = SimDisk::default();
    disk.options().format(2).open(STORE).unwrap();
    let (old, foreign) = (open_database(&disk, STORE), cursor(&open_database(&new_disk(), STORE)));
    assert_eq!((old.snapshot().unwrap().history_cursor(), locate(&old, foreign)), (None, None));
}

#[test]
fn damage_to_it_only_makes_cursors_unknown_and_is_mended() {
    for by_repair in [true, false] {
        let disk = new_disk();
        let first = cursor(&open_database(&disk, STORE));
        // A new file's slot ends with its first epoch.
        let file = disk.contents(STORE);
        let end = crate::pages::sealed_around(&file, 4096).0.end;
        let visit = |count| (0..count).for_each(|_| commit(&open_database(&disk, STORE), true));
        visit(6);
        let at = find(&disk.contents(STORE), &file[end - 14..end]).unwrap();
        disk.overwrite(STORE, at, &[9]);
        let database = open_database(&disk, STORE);
        let (recent, damage) = (cursor(&database), database.verify().unwrap());
        assert!(matches!(&damage[..], [one] if one.detail.contains("history")), "{damage:?}");
        assert_eq!(locate(&database, first), None);
        match by_repair {
            true => database.survey().unwrap().mend_front(&database).unwrap(),
            false => visit(4),
        }
        assert_eq!(database.verify().unwrap(), []);
        assert!(locate(&database, first).is_none() && locate(&database, recent).is_some());
    }
}
