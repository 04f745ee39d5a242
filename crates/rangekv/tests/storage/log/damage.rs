//! Damage to a record of the log, and to the pages under the log.

use fastrand::Rng;
use rangekv::{Durability, Store, SyncOptions};
use rangekv_tree::PAGE_BYTES;

use super::{killed, logged_value, logging_store};
use crate::pages::{find, page_with, span};
use crate::sim::SimDisk;
use crate::support::{STORE, all_records, assert_sound, is_corrupt, key, purge, value};

/// A store that is still open, whose log has a write to every tenth of its first keys.
fn logged(writes: u32) -> (SimDisk, Store) {
    let (disk, store) = logging_store(20_000, Durability::Durable);
    (0..writes).for_each(|number| store.insert(key(10 * number), logged_value(number)).unwrap());
    (disk, store)
}

fn offset_of(disk: &SimDisk, number: u32) -> usize {
    find(&disk.contents(STORE), &logged_value(number)).unwrap()
}

#[test]
fn any_damaged_byte_of_a_settled_record_is_an_error() {
    let (disk, _store) = logged(3);
    let (file, at) = (disk.contents(STORE), [0, 1, 2].map(|number| offset_of(&disk, number)));
    // The second record and the third, which is the last. Each ends with its value and two labels.
    let after_value = logged_value(0).len() + 32;
    for (offset, byte) in
        file.iter().enumerate().take(at[2] + after_value).skip(at[0] + after_value)
    {
        for is_read_only in [false, true] {
            let disk = killed(&disk);
            disk.overwrite(STORE, offset, &[byte ^ 1 << (offset % 8)]);
            let error = disk.options().read_only(is_read_only).open(STORE).unwrap_err();
            assert!(is_corrupt(&error) && error.to_string().contains("log"), "{offset}: {error}");
        }
    }
}

/// The marks that would tell may not have reached the disk.
#[test]
fn a_later_record_shows_that_a_damaged_one_was_durable() {
    let (disk, store) = logged(1);
    let marks = 2 * PAGE_BYTES - 32..2 * PAGE_BYTES + 32;
    let old_marks = disk.contents(STORE)[marks.clone()].to_vec();
    (1..60).for_each(|number| store.insert(key(number), logged_value(number)).unwrap());
    let at = offset_of(&disk, 10);
    for damage in [at..at + 1, span(at / PAGE_BYTES + 1)] {
        let disk = killed(&disk);
        disk.overwrite(STORE, marks.start, &old_marks);
        let whole = killed(&disk).options().open(STORE).unwrap();
        assert!(all_records(&whole).unwrap() == all_records(&store).unwrap());
        disk.overwrite(STORE, damage.start, &vec![0; damage.len()]);
        assert!(is_corrupt(&disk.options().open(STORE).unwrap_err()));
    }
}

#[test]
fn a_process_that_has_replayed_a_record_finds_its_damage_and_repairs_it() {
    let (disk, store) = logged(40);
    let expected = all_records(&store).unwrap();
    disk.overwrite(STORE, offset_of(&disk, 20), b"rot");
    let newcomer = || disk.another_process().options().open(STORE).and_then(|it| all_records(&it));
    assert!(is_corrupt(&newcomer().unwrap_err()));
    assert!(matches!(&store.verify().unwrap()[..], [one] if one.detail.contains("log")));
    let repairs = store.repair([&Store::temporary().unwrap()], &SyncOptions::new()).unwrap();
    assert_eq!((repairs.repaired.len(), repairs.lost.len()), (1, 0));
    assert_sound(&store);
    assert!(newcomer().unwrap() == expected);
}

#[test]
fn salvage_keeps_the_records_on_both_sides_of_a_damaged_one() {
    let (disk, store) = logged(40);
    let disk = killed(&disk);
    disk.overwrite(STORE, offset_of(&disk, 20) - 60, &[0; 70]);
    let lost = disk.options().salvage(STORE, "salvaged.rkv").unwrap();
    assert!(lost.iter().any(|it| it.detail.contains("commits in its log are lost")), "{lost:?}");
    let salvaged = disk.options().open("salvaged.rkv").unwrap();
    for number in 0..40 {
        let expected = if number == 20 { value(200) } else { logged_value(number) };
        assert_eq!(salvaged.get(key(10 * number)).unwrap().unwrap(), expected);
    }
    salvaged.reconcile(&store).unwrap();
    assert_eq!(salvaged.get(key(200)).unwrap().unwrap(), logged_value(20));
}

/// The log has gone round, and holds writes that were folded in and have been replaced since.
#[test]
fn whichever_page_is_lost_salvage_brings_back_no_older_value_in_silence() {
    let (disk, store) = logging_store(200, Durability::Durable);
    let mut rng = Rng::with_seed(0);
    for round in 0..2_100 {
        let value = if round % 97 == 0 { vec![round as u8; 17_000] } else { logged_value(round) };
        store.insert(key(rng.u32(..60)), value).unwrap();
    }
    let (expected, file) = (all_records(&store).unwrap(), disk.contents(STORE));
    let single = (0..file.len() / PAGE_BYTES).map(span);
    for bytes in single.chain(std::iter::once(PAGE_BYTES..4 * PAGE_BYTES - 512)) {
        let disk = killed(&disk);
        disk.overwrite(STORE, bytes.start, &vec![0xa5; bytes.len()]);
        let lost = disk.options().salvage(STORE, "salvaged.rkv").unwrap();
        let found = all_records(&disk.options().open("salvaged.rkv").unwrap()).unwrap();
        let loses_nothing = lost.is_empty() || bytes.start < 4 * PAGE_BYTES;
        assert!(found == expected || !loses_nothing, "{bytes:?}");
    }
}

#[test]
fn a_leaf_that_is_lost_under_the_log_stops_no_other_write_and_is_repaired() {
    let (disk, store) = logged(0);
    store.insert(key(500), "over an entry").unwrap();
    store.insert([key(501), b"+".to_vec()].concat(), "between two").unwrap();
    store.remove(key(502)).unwrap();
    let peer = killed(&disk).options().open(STORE).unwrap();
    store.insert(key(503), "which the peer lacks").unwrap();
    let disk = killed(&disk);
    disk.overwrite(STORE, span(page_with(&disk.contents(STORE), &value(501))).start, &[0; 64]);
    let damaged = disk.options().open(STORE).unwrap();
    // More than the log holds, so that checkpoints fail.
    for (store, number) in (0..3_000).flat_map(|number| [(&store, number), (&damaged, number)]) {
        let version = rangekv::Version::from_micros(10_000 + u64::from(number));
        store.insert_at(key(1_000 + number % 900), logged_value(number), version).unwrap();
    }
    let repairs = damaged.repair([&peer], &SyncOptions::new()).unwrap();
    assert_eq!((repairs.repaired.len(), repairs.lost.len()), (1, 0));
    assert_sound(&damaged);
    assert!(all_records(&damaged).unwrap() == all_records(&store).unwrap());
}

#[test]
fn closing_the_writer_mends_a_damaged_record() {
    let (disk, store) = logged(3);
    disk.overwrite(STORE, offset_of(&disk, 1), b"?");
    let other = disk.another_process().options().read_only(true);
    let error = other.open(STORE).and_then(|reader| reader.len()).unwrap_err();
    assert!(is_corrupt(&error) && error.to_string().contains("by closing it"), "{error}");
    drop(store);
    let reader = other.open(STORE).unwrap();
    assert_eq!(reader.get(key(10)).unwrap().unwrap(), logged_value(1));
    assert_sound(&reader);
}

/// The ring still has the records of a log that was emptied.
#[test]
fn salvage_without_the_slots_brings_back_no_purged_key() {
    let (disk, store) = logged(40);
    drop(store);
    let store = disk.options().open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    (0..40).for_each(|number| txn.remove(key(10 * number)).unwrap());
    txn.commit().unwrap();
    assert_eq!(purge(&store), 40);
    let expected = all_records(&store).unwrap();
    drop(store);
    for page in 1..4 {
        let disk = killed(&disk);
        disk.overwrite(STORE, span(page).start, &[0xa5; PAGE_BYTES]);
        disk.options().salvage(STORE, "salvaged.rkv").unwrap();
        let found = all_records(&disk.options().open("salvaged.rkv").unwrap()).unwrap();
        assert!(found == expected, "page {page}");
    }
}
