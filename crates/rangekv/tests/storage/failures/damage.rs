//! A damaged store gives the right data or a corruption error: never wrong or older data, a panic or
//! a loop, nor talk of a wrong key. `verify` finds whatever a read would, and names the keys.

use rangekv::{Damage, Error, Record, StorageError, Store};
use rangekv_tree::PAGE_BYTES;

use crate::decrypter::plain_contents;
use crate::pages::{FRONT_PAGES, find, forge, page_with, pages_at, span};
use crate::sim::SimDisk;
use crate::support::{
    STORE, all_records, covers, is_corrupt, key, load, loaded_disk, loaded_disks, value,
};

type Records = Vec<(Vec<u8>, Record)>;

/// Opens, reads, verifies and drops. Returns whether the damage was noticed.
#[track_caller]
fn is_noticed(disk: &SimDisk, expected: &Records, what: &dyn Fn() -> String) -> bool {
    let store = match disk.options().cache_bytes(1 << 20).open(STORE) {
        Ok(store) => store,
        // Damage to the format's number cannot be told from a later format.
        Err(Error::Storage(StorageError::Corrupt { .. } | StorageError::NewerFormat { .. })) => {
            return true;
        }
        Err(error) => panic!("{}: {error}", what()),
    };
    let damage = store.verify().unwrap_or_else(|error| panic!("{}: {error}", what()));
    match all_records(&store) {
        Ok(found) => assert!(found == *expected, "{}: wrong data", what()),
        Err(error) => {
            assert!(is_corrupt(&error) && !damage.is_empty(), "{}: {error}; {damage:?}", what())
        }
    }
    !damage.is_empty()
}

fn records_on(disk: &SimDisk) -> Records {
    all_records(&disk.options().open(STORE).unwrap()).unwrap()
}

fn open(file: &[u8]) -> Store {
    SimDisk::with_file(STORE, file).options().open(STORE).unwrap()
}

/// The length of `file` without its reserve, which was never written.
fn written_bytes(file: &[u8]) -> usize {
    file.iter().rposition(|&byte| byte != 0).unwrap().next_multiple_of(PAGE_BYTES)
}

#[test]
fn flipping_any_byte_gives_the_right_data_or_a_corruption_error() {
    for disk in loaded_disks(35) {
        disk.options().open(STORE).unwrap().insert(key(34), [7; PAGE_BYTES]).unwrap();
        let (file, expected, media) = (disk.contents(STORE), records_on(&disk), disk.media());
        assert!(!pages_at(&plain_contents(&disk), 1).is_empty(), "the sample has a branch");
        let mut noticed = 0;
        for (offset, byte) in file[..written_bytes(&file)].iter().enumerate() {
            let disk = SimDisk::holding(media.clone());
            disk.overwrite(STORE, offset, &[byte ^ 1 << (offset % 8)]);
            noticed += usize::from(is_noticed(&disk, &expected, &|| format!("byte {offset}")));
        }
        // The list of trees, the branch, two leaves and the large value.
        assert!(noticed >= 5 * PAGE_BYTES, "{noticed}");
    }
}

#[test]
fn a_page_replaced_by_an_older_one_never_steps_back_in_time() {
    for disk in loaded_disks(100) {
        let store = disk.options().open(STORE).unwrap();
        let mut older = Vec::new();
        let mut noticed = 0;
        for round in 0..6 {
            older.push(disk.contents(STORE));
            store.insert(key(round * 17), vec![round as u8; 1 + 1_500 * round as usize]).unwrap();
            let (file, expected) = (disk.contents(STORE), all_records(&store).unwrap());
            for (age, old) in older.iter().enumerate() {
                for page in 0..old.len().min(file.len()) / PAGE_BYTES {
                    let disk = SimDisk::holding(disk.media());
                    disk.overwrite(STORE, span(page).start, &old[span(page)]);
                    let what = || format!("round {round}, page {page} of round {age}");
                    noticed += usize::from(is_noticed(&disk, &expected, &what));
                }
            }
        }
        assert!(noticed > 20, "{noticed}");
    }
}

#[test]
fn a_page_written_to_the_wrong_place_or_zeroed_is_noticed() {
    for disk in loaded_disks(200) {
        let (file, expected) = (disk.contents(STORE), records_on(&disk));
        let pages = file.len() / PAGE_BYTES;
        let in_use = [0, 1].map(|level| pages_at(&plain_contents(&disk), level)).concat();
        for (from, to) in (0..=pages).flat_map(|from| (0..pages).map(move |to| (from, to))) {
            let disk = SimDisk::holding(disk.media());
            disk.overwrite(STORE, span(to).start, file.get(span(from)).unwrap_or(&[0; PAGE_BYTES]));
            let noticed = is_noticed(&disk, &expected, &|| format!("page {from} over page {to}"));
            assert!(noticed || from == to || !in_use.contains(&to), "page {from} over page {to}");
        }
    }
}

#[test]
fn a_store_cut_short_is_an_error_and_not_an_older_store() {
    for disk in loaded_disks(100) {
        load(&disk.options().open(STORE).unwrap(), 100..300);
        let (file, expected) = (disk.contents(STORE), records_on(&disk));
        for bytes in (512..written_bytes(&file)).step_by(PAGE_BYTES / 2) {
            let cut = SimDisk::with_file(STORE, &file[..bytes]);
            let disk = if disk.is_encrypted() { cut.encrypted() } else { cut };
            assert!(is_noticed(&disk, &expected, &|| format!("cut to {bytes} bytes")), "{bytes}");
        }
    }
}

#[test]
fn a_page_that_points_at_its_ancestor_is_an_error_and_not_a_loop() {
    let disk = loaded_disk(5_000);
    let (sound, expected) = (disk.contents(STORE), records_on(&disk));
    let (root, branch) = (pages_at(&sound, 2)[0], pages_at(&sound, 1)[0]);
    let in_branch = |page: usize| find(&sound[span(branch)], &sound[span(page)][..8]);
    // A pointer is a page number and a commit number of six bytes each, then a checksum.
    let pointer = pages_at(&sound, 0).into_iter().find_map(in_branch).unwrap() - 12;
    for ancestor in [root, branch] {
        let mut file = sound.clone();
        forge(&mut file, branch, |page| {
            page[pointer..][..6].copy_from_slice(&(ancestor as u64).to_le_bytes()[..6])
        });
        assert!(all_records(&open(&file)).is_err_and(|error| is_corrupt(&error)));
        assert!(is_noticed(&SimDisk::with_file(STORE, &file), &expected, &|| format!(
            "page {ancestor}"
        )));
    }
}

/// Checks that `damage` covers record `number`, and not much else.
#[track_caller]
fn assert_names(damage: &[Damage], number: u32, at_most: usize) {
    let named: Vec<u32> = (0..5_000).filter(|&number| covers(damage, &key(number))).collect();
    assert!(
        named.contains(&number) && named.len() <= at_most,
        "{} keys in {damage:?}",
        named.len()
    );
}

#[test]
fn verify_names_exactly_the_keys_that_cannot_be_read() {
    let mut file = loaded_disk(5_000).contents(STORE);
    for number in [0, 2_500, 4_999] {
        let leaf = page_with(&file, &value(number));
        file[span(leaf)][100] ^= 0x10;
    }
    let store = open(&file);
    let damage = store.verify().unwrap();
    assert_eq!(damage.len(), 3, "{damage:?}");
    for number in 0..5_000 {
        match store.get(key(number)) {
            Ok(found) => {
                assert!(*found.unwrap() == *value(number) && !covers(&damage, &key(number)))
            }
            Err(error) => assert!(is_corrupt(&error) && covers(&damage, &key(number)), "{error}"),
        }
    }
}

#[test]
fn verify_names_the_one_key_of_a_damaged_large_value() {
    for disk in loaded_disks(5_000) {
        disk.options().open(STORE).unwrap().insert(key(77), b"large".repeat(10_000)).unwrap();
        let last = find(&plain_contents(&disk), b"largelarge").unwrap() + 49_999;
        disk.overwrite(STORE, last, &[disk.contents(STORE)[last] ^ 1]);
        assert_names(&disk.options().open(STORE).unwrap().verify().unwrap(), 77, 1);
    }
}

#[test]
fn verify_reads_the_file_and_not_the_cache() {
    for disk in loaded_disks(5_000) {
        let store = disk.options().open(STORE).unwrap();
        assert_eq!(store.iter().count(), 5_000);
        disk.overwrite(STORE, find(&plain_contents(&disk), &value(900)).unwrap(), b"rot");
        assert_names(&store.verify().unwrap(), 900, 50);
    }
}

#[test]
fn verify_finds_a_wrong_value_behind_valid_checksums() {
    let mut file = loaded_disk(5_000).contents(STORE);
    let at = find(&file, &value(1_234)).unwrap();
    forge(&mut file, at / PAGE_BYTES, |page| page[at % PAGE_BYTES] = b'V');
    let store = open(&file);
    assert!(store.get(key(1_234)).unwrap().unwrap().starts_with(b"Value"), "the forgery holds");
    assert_names(&store.verify().unwrap(), 1_234, 50);
}

/// Keys, separators, counts, labels and pointers: whichever byte is forged, `verify` passes the store
/// only if it still reads right.
#[test]
fn verify_finds_any_forged_byte_that_changes_an_answer() {
    let disk = loaded_disk(60);
    let sound = disk.contents(STORE);
    let answers = |store: &Store| -> rangekv::Result<_> {
        let at = |number| {
            Ok((
                store.get(key(number))?,
                store.rank(key(number))?,
                store.fingerprint(key(number)..)?,
            ))
        };
        Ok((all_records(store)?, (0..60).map(at).collect::<rangekv::Result<Vec<_>>>()?))
    };
    let expected = answers(&open(&sound)).unwrap();
    let mut harmless = 0;
    let pages = [pages_at(&sound, 1)[0], page_with(&sound, &value(30))];
    assert!(pages.iter().all(|&page| page >= FRONT_PAGES));
    for (page, at) in pages.into_iter().flat_map(|page| (8..PAGE_BYTES).map(move |at| (page, at))) {
        // The middle of a page holds values, which another test forges, or nothing.
        if (800..PAGE_BYTES - 64).contains(&at)
            || (at < 800 && sound[span(page)][at - 8..at] == [0; 8])
        {
            continue;
        }
        let mut file = sound.clone();
        forge(&mut file, page, |page| page[at] ^= 1 << (at % 8));
        let store = open(&file);
        let is_right = answers(&store).is_ok_and(|found| found == expected);
        let passes = store.verify().unwrap().is_empty();
        assert!(is_right || !passes, "byte {at} of page {page}");
        harmless += usize::from(passes);
    }
    assert!(harmless > 0, "even forged padding is refused, so the forgeries are at fault");
}
