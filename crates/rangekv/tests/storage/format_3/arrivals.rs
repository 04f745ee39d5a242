//! Arrival numbers in the file's bytes. `rangekv-tree` holds their values to a model.

use rangekv_tree::PAGE_BYTES;

use crate::pages::{forge, page_with, pages_at, span};
use crate::sim::SimDisk;
use crate::support::{STORE, assert_sound, is_corrupt, key, load, value};

/// Where a leaf has the width of its distances, and then their base.
const PACKING: usize = PAGE_BYTES - 7;

/// A store whose leaves each have entries of two commits.
fn file(format: u32) -> Vec<u8> {
    let disk = SimDisk::default();
    let store = disk.options().format(format).open(STORE).unwrap();
    (0..2).for_each(|first| load(&store, (first..200).step_by(2)));
    store.backup("backup").unwrap();
    disk.contents("backup")
}

#[test]
fn the_leaves_of_older_formats_have_none() {
    for (format, file) in [1, 2, 3].map(|format| (format, file(format))) {
        for leaf in pages_at(&file, 0) {
            assert_eq!(file[span(leaf)][PACKING..] == [0; 7], format < 3);
        }
    }
}

#[test]
fn verify_finds_numbers_that_cannot_be() {
    // The base, its last byte, the width, and numbers in a format without them.
    for (format, at, byte) in [(3, 1, 4), (3, 6, 1), (3, 1, 0), (3, 0, 9), (3, 0, 200), (1, 1, 1)] {
        let mut file = file(format);
        let leaf = page_with(&file, &value(100));
        assert_sound(&SimDisk::with_file(STORE, &file).options().open(STORE).unwrap());
        forge(&mut file, leaf, |page| page[PACKING + at] = byte);
        let store = SimDisk::with_file(STORE, &file).options().open(STORE).unwrap();
        let damage = store.verify().unwrap();
        let says = |what| matches!(&damage[..], [one] if one.detail.contains(what));
        assert!(says("arrival numbers") || says("malformed"), "{at}, {byte}: {damage:?}");
        assert!(store.insert(key(100), "").err().is_none_or(|error| is_corrupt(&error)));
    }
}
