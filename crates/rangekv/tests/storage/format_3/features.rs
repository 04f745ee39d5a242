//! The feature bits of a later release, in a file that is opened and in one that is open.

use rangekv::{Error, StorageError};

use crate::foreign_files::assert_refused;
use crate::pages::{SLOT_OFFSETS, reseal, sealed_around};
use crate::sim::SimDisk;
use crate::support::{STORE, assert_sound, key, load, loaded_disk};

#[derive(Clone, Copy)]
enum Needed {
    ToRead,
    ToWrite,
    Never,
}

/// A header of the default scheme ends with its three words of bits.
const HEADER_BITS: usize = 27;

/// The slot of the latest commit, and where its bits are: before the history's blob, its count, and
/// its `epochs`.
fn latest_slot(file: &[u8], epochs: usize) -> (std::ops::Range<usize>, usize) {
    let start = *SLOT_OFFSETS.iter().max_by_key(|&&start| file[start + 10]).unwrap();
    let slot = sealed_around(file, start).0;
    (slot.clone(), slot.end - 14 * epochs - 1 - 24 - 12)
}

fn set_in_header(file: &mut [u8], needed: Needed) {
    file[HEADER_BITS + 4 * needed as usize] = 4;
    let sum = xxhash_rust::xxh3::xxh3_64(&file[20..HEADER_BITS + 12]);
    file[12..20].copy_from_slice(&sum.to_le_bytes());
}

/// Turns a feature on, in a file to which one handle has written.
fn turn_on(disk: &SimDisk, needed: Needed) {
    let mut file = disk.contents(STORE);
    set_in_header(&mut file, needed);
    let (slot, bits) = latest_slot(&file, 2);
    file[bits + 4 * needed as usize] = 4;
    reseal(&mut file, slot, 0);
    disk.overwrite(STORE, 0, &file);
}

#[track_caller]
fn assert_lacks<T>(result: rangekv::Result<T>, can_read: bool) {
    let error = result.err().expect("it was allowed");
    let Error::Storage(StorageError::UnknownFeatures { bits: 4, readable, .. }) = error else {
        panic!("{error}")
    };
    assert_eq!(readable, can_read);
}

#[test]
fn a_feature_for_reading_is_refused_untouched() {
    let mut file = loaded_disk(10).contents(STORE);
    set_in_header(&mut file, Needed::ToRead);
    assert_refused(&file, |error| error.to_string().contains("cannot read it; upgrade rangekv"));
}

#[test]
fn a_feature_for_writing_opens_the_store_for_reading() {
    let disk = loaded_disk(10);
    turn_on(&disk, Needed::ToWrite);
    let (before, store) = (disk.contents(STORE), disk.options().open(STORE).unwrap());
    assert!(store.is_read_only() && store.contains_key(key(3)).unwrap());
    assert_lacks(store.insert("key", ""), true);
    assert_lacks(store.compact(), true);
    assert_sound(&store);
    drop(store);
    assert!(disk.contents(STORE) == before);
}

#[test]
fn an_open_handle_meets_a_feature_with_the_commit_that_has_it() {
    for needed in [Needed::ToRead, Needed::ToWrite] {
        let disk = SimDisk::default();
        let store = disk.options().open(STORE).unwrap();
        load(&store, 0..10);
        turn_on(&disk, needed);
        let (before, can_read) = (disk.contents(STORE), matches!(needed, Needed::ToWrite));
        assert_lacks(store.insert("key", ""), can_read);
        match can_read {
            true => assert!(store.contains_key(key(3)).unwrap()),
            false => assert_lacks(store.get(key(3)), false),
        }
        drop(store);
        assert!(disk.contents(STORE) == before);
    }
}

#[test]
fn an_open_handle_blames_a_slot_that_it_cannot_parse_on_the_feature() {
    let disk = loaded_disk(10);
    let store = disk.options().read_only(true).open(STORE).unwrap();
    let mut file = disk.contents(STORE);
    set_in_header(&mut file, Needed::ToRead);
    let slot = latest_slot(&file, 2).0;
    file[slot.start + 22] = 0xff;
    reseal(&mut file, slot, 0);
    disk.overwrite(STORE, 0, &file);
    assert_lacks(store.get(key(3)), false);
}

#[test]
fn other_features_are_kept() {
    let disk = loaded_disk(10);
    turn_on(&disk, Needed::Never);
    let store = disk.options().open(STORE).unwrap();
    load(&store, 10..20);
    store.compact().unwrap();
    assert_sound(&store);
    let file = disk.contents(STORE);
    assert_eq!([HEADER_BITS, latest_slot(&file, 3).1].map(|bits| file[bits + 8]), [4, 4]);
}
