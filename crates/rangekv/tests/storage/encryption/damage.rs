//! Damage to an encrypted store costs what it would cost a plain one, and never the key.

use rangekv::{Durability, Store, SyncOptions};

use super::{encrypted_disk, is_wrong_key, keyed};
use crate::decrypter::{HEADER_OFFSETS, plain_contents};
use crate::log::{killed, logged_value, with_empty_log};
use crate::pages::{FRONT_PAGES, find, page_with, span};
use crate::sim::{SimDisk, encryption_key};
use crate::support::{STORE, all_records, assert_sound, is_corrupt, key, value};

const SALVAGED: &str = "salvaged.rkv";

#[test]
fn no_lost_sector_of_the_first_pages_takes_the_data_key() {
    let disk = encrypted_disk(200);
    let store = disk.options().open(STORE).unwrap();
    store.rekey(&encryption_key(2)).unwrap();
    let expected = all_records(&store).unwrap();
    for (offset, byte) in
        (0..span(FRONT_PAGES).start).step_by(512).flat_map(|at| [(at, 0), (at, 0xa5)])
    {
        let disk = killed(&disk);
        disk.overwrite(STORE, offset, &[byte; 512]);
        assert!(
            keyed(&disk, 2).open(STORE).err().is_none_or(|error| is_corrupt(&error)),
            "{offset}"
        );
        assert!(is_wrong_key(keyed(&disk, 1).salvage(STORE, SALVAGED)), "{offset}");
        keyed(&disk, 2).salvage(STORE, SALVAGED).unwrap();
        let salvaged = keyed(&disk, 2).open(SALVAGED).unwrap();
        assert!(all_records(&salvaged).unwrap() == expected, "{offset}");
    }
}

#[test]
fn a_repair_mends_pages_and_the_spare_header_under_the_present_key() {
    let disk = encrypted_disk(2_000);
    let peer = SimDisk::with_file(STORE, &plain_contents(&disk)).options().open(STORE).unwrap();
    let leaf = span(page_with(&plain_contents(&disk), &value(900)));
    let store = disk.options().open(STORE).unwrap();
    disk.options().open(STORE).unwrap().rekey(&encryption_key(2)).unwrap();
    for lost in [leaf.start, HEADER_OFFSETS[1]] {
        disk.overwrite(STORE, lost, &[0; 512]);
    }
    let repairs = store.repair([&peer], &SyncOptions::new()).unwrap();
    assert_eq!((repairs.repaired.len(), repairs.lost.len()), (2, 0));
    assert_sound(&store);
    disk.overwrite(STORE, 0, &[0; 512]);
    keyed(&disk, 2).salvage(STORE, SALVAGED).unwrap();
    let salvaged = keyed(&disk, 2).open(SALVAGED).unwrap();
    assert!(all_records(&salvaged).unwrap() == all_records(&peer).unwrap());
}

fn logged() -> (SimDisk, Store) {
    let (disk, store) = with_empty_log(encrypted_disk(2_000), Durability::Durable);
    (0..20).for_each(|number| store.insert(key(10 * number), logged_value(number)).unwrap());
    (disk, store)
}

#[test]
fn a_damaged_record_of_the_log_is_an_error_and_costs_a_salvage_only_itself() {
    let (disk, _store) = logged();
    let (file, plain) = (disk.contents(STORE), plain_contents(&disk));
    let [from, to] = [5, 6].map(|number| find(&plain, &logged_value(number)).unwrap());
    for (offset, byte) in file.iter().enumerate().take(to).skip(from) {
        let disk = killed(&disk);
        disk.overwrite(STORE, offset, &[byte ^ 1]);
        assert!(is_corrupt(&disk.options().open(STORE).unwrap_err()), "{offset}");
    }
    let disk = killed(&disk);
    disk.overwrite(STORE, from, b"rot");
    assert!(!disk.options().salvage(STORE, SALVAGED).unwrap().is_empty());
    let copies = [SALVAGED, "salvaged.rkv.doubtful"].map(|it| disk.options().open(it).unwrap());
    for number in (0..20).filter(|number| *number != 5) {
        let has = |copy: &Store| {
            copy.get(key(10 * number)).unwrap().is_some_and(|it| *it == logged_value(number))
        };
        assert!(copies.iter().any(has), "{number}");
    }
}

/// Otherwise a reader could meet the end of one record while the next is written.
#[test]
fn a_logged_commit_changes_no_block_of_the_one_before() {
    let (disk, store) = logged();
    for number in 20..40 {
        let before = disk.contents(STORE);
        let last = find(&plain_contents(&disk), &logged_value(number - 1)).unwrap();
        let value = [logged_value(number), vec![0; number as usize]].concat();
        store.insert(key(10 * number), value).unwrap();
        // It ends with its value and two labels.
        let end =
            last + logged_value(0).len() + if number > 20 { number as usize - 1 } else { 0 } + 32;
        assert_eq!(disk.contents(STORE)[last..end], before[last..end]);
    }
}

#[test]
fn a_header_whose_scheme_was_changed_and_resealed_is_damaged() {
    let disk = encrypted_disk(1);
    for at in 26..298 {
        let (disk, mut header) = (killed(&disk), disk.contents(STORE)[..382].to_vec());
        header[at] ^= 1;
        let sum = xxhash_rust::xxh3::xxh3_64(&header[20..]);
        header[12..20].copy_from_slice(&sum.to_le_bytes());
        disk.overwrite(STORE, 0, &header);
        // The first block has the descriptor, and the rest is padding.
        assert_eq!(disk.options().open(STORE).is_err_and(|error| is_corrupt(&error)), at < 42);
    }
}
