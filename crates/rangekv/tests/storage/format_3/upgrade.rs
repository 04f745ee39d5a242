//! The step to format 3, beside other handles. Its crashes and faults are with all the others.

use std::time::Duration;

use rangekv::{Durability, Error, Options, Scheme, StorageError, Store};
use rangekv_tree::{Disk, DiskFile};

use super::open_database;
use crate::pages::{pages_at, span};
use crate::sim::SimDisk;
use crate::support::{STORE, assert_sound, key, load};

/// The bytes that older releases lock.
const WRITER_OF_0_1: u64 = (1 << 62) + 1;
const WRITER_OF_0_2: u64 = (1 << 62) + 4;
const PINS: u64 = (1 << 62) + 16;

/// Its latest commit is number 2.
fn old_disk(format: u32) -> SimDisk {
    let disk = SimDisk::default();
    load(&disk.options().format(format).open(STORE).unwrap(), 0..500);
    disk
}

fn open(disk: &SimDisk) -> Store {
    disk.another_process().options().open(STORE).unwrap()
}

fn old_handle_holding(disk: &SimDisk, byte: u64) -> Box<dyn DiskFile> {
    let file = Disk::open(&disk.another_process(), STORE.as_ref(), true).unwrap();
    assert!(file.try_lock(byte, false).unwrap());
    file
}

#[test]
fn a_new_store_has_the_format_that_is_asked_for_and_its_copies_keep_it() {
    assert_eq!(Store::temporary().unwrap().format().unwrap(), 3);
    for format in 1..=3 {
        let folder = tempfile::tempdir().unwrap();
        let paths =
            ["new", "was empty", "backup", "salvaged", "copy"].map(|it| folder.path().join(it));
        std::fs::write(&paths[1], "").unwrap();
        let [store, _] = [0, 1].map(|at| Options::new().format(format).open(&paths[at]).unwrap());
        store.insert("key", "value").unwrap();
        store.backup(&paths[2]).unwrap();
        Store::salvage(&paths[0], &paths[3]).unwrap();
        store.copy_with_scheme(&paths[4], &Scheme::ristretto()).unwrap();
        for path in paths {
            let store = Store::open(&path).unwrap();
            store.insert("more", "").unwrap();
            store.compact().unwrap();
            assert_eq!(store.format().unwrap(), format);
            assert_eq!(std::fs::read(path).unwrap()[8], format as u8);
        }
    }
    for format in [0, 4] {
        let disk = SimDisk::default();
        let error = disk.options().format(format).open(STORE).unwrap_err();
        assert!(error.to_string().contains("choose 1, 2 or 3") && !disk.exists(STORE), "{error}");
    }
}

#[test]
fn it_rewrites_no_page_of_a_tree_and_happens_once() {
    for disk in [1, 2].map(old_disk) {
        let (before, store) = (disk.contents(STORE), open(&disk));
        assert!(store.upgrade().unwrap());
        let after = disk.contents(STORE);
        assert!(
            pages_at(&before, 0).into_iter().all(|page| before[span(page)] == after[span(page)])
        );
        assert!(pages_at(&after, 0).len() <= pages_at(&before, 0).len() + 2);
        assert!(!store.upgrade().unwrap() && disk.contents(STORE) == after);
        assert_sound(&store);
    }
}

#[test]
fn it_is_refused_while_an_older_release_writes_or_reads() {
    for (format, byte) in
        [(1, WRITER_OF_0_1), (1, WRITER_OF_0_2), (2, WRITER_OF_0_2), (2, PINS + 2)]
    {
        let disk = old_disk(format);
        let (before, store) = (disk.contents(STORE), open(&disk));
        let old = old_handle_holding(&disk, byte);
        let error = store.upgrade().unwrap_err();
        assert!(matches!(error, Error::Storage(StorageError::UpgradeRefused { format: 3, .. })));
        assert!(disk.contents(STORE) == before);
        drop(old);
        assert!(store.upgrade().unwrap());
    }
}

#[test]
fn an_older_writer_that_arrives_before_the_commit_refuses_it_too() {
    let disk = old_disk(2);
    let (before, database) = (disk.contents(STORE), open_database(&disk, STORE));
    let mut txn = database.write().unwrap();
    txn.require_format_3().unwrap();
    let _late = old_handle_holding(&disk, WRITER_OF_0_2);
    assert!(matches!(txn.commit(), Err(StorageError::UpgradeRefused { .. })));
    assert!(disk.contents(STORE) == before);
}

#[test]
fn handles_of_this_release_go_on() {
    for disk in [1, 2].map(old_disk) {
        let writer = disk.another_process().options().durability(Durability::Deferred);
        let reader = disk.another_process().options().read_only(true);
        let [writer, reader] = [writer, reader].map(|options| options.open(STORE).unwrap());
        let snapshot = reader.snapshot().unwrap();
        writer.insert("before", "").unwrap();
        assert!(open(&disk).upgrade().unwrap());
        (0..3).for_each(|_| writer.clear().map(drop).unwrap());
        writer.insert("after", "").unwrap();
        assert_eq!([&writer, &reader].map(|store| store.format().unwrap()), [3, 3]);
        assert_eq!((reader.len().unwrap(), snapshot.iter().map(Result::unwrap).count()), (1, 500));
        assert_sound(&reader);
    }
}

/// Release 0.2 recovers a file on opening if no one holds a byte from 1 to 4.
#[test]
fn release_0_2_cannot_recover_the_file_under_a_writer() {
    let disk = old_disk(2);
    let store = disk.options().lock_timeout(Duration::ZERO).open(STORE).unwrap();
    let old = Disk::open(&disk.another_process(), STORE.as_ref(), true).unwrap();
    assert!(old.try_lock(1 << 62, true).unwrap());
    assert!(matches!(store.write(), Err(Error::Storage(StorageError::Busy { .. }))));
    old.unlock(1 << 62).unwrap();
    let _txn = store.write().unwrap();
    assert!(old.locked_by_others(WRITER_OF_0_1..WRITER_OF_0_2 + 1).unwrap().is_some());
}

#[test]
fn one_that_was_cut_short_after_the_header_has_not_happened() {
    for format in [1, 2] {
        let (disk, upgraded) = (old_disk(format), old_disk(format));
        open(&upgraded).upgrade().unwrap();
        disk.overwrite(STORE, 0, &upgraded.contents(STORE)[..512]);
        let store = open(&disk);
        assert_eq!(store.format().unwrap(), format);
        store.evict(..key(5)).unwrap();
        disk.options().salvage(STORE, "salvaged").unwrap();
        assert_eq!(disk.options().open("salvaged").unwrap().format().unwrap(), 2);
        assert!(store.format().unwrap() == 2 && store.upgrade().unwrap());
        assert_sound(&store);
    }
}

/// An older release cannot see the slot of an upgrade that died before its mark, and builds on the
/// commit before it.
#[test]
fn one_that_died_does_not_undo_an_older_writers_deferred_commit() {
    let disk = old_disk(2);
    let upgraded = SimDisk::holding(disk.media());
    open(&upgraded).upgrade().unwrap();
    let old = disk.options().durability(Durability::Deferred).open(STORE).unwrap();
    old.insert("acknowledged", "").unwrap();
    let slot = span(1).start..span(1).end - 512;
    disk.overwrite(STORE, slot.start, &upgraded.contents(STORE)[slot]);
    for disk in [SimDisk::holding(disk.media()), disk] {
        let store = open(&disk);
        assert!(store.upgrade().unwrap() && store.contains_key("acknowledged").unwrap());
        assert_sound(&store);
    }
}
