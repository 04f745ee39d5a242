//! Edits the pages of a three-level store. Fuzzing builds accept any checksum, so the edits reach the
//! page parser and all that trusts it.

#![no_main]

use std::sync::{Arc, LazyLock};

use libfuzzer_sys::fuzz_target;
use rangekv_fuzz::exercise::exercise;
use rangekv_fuzz::sim::{Media, SimDisk};
use rangekv_fuzz::{STORE, options, splices, write_seeds};
use rangekv_tree::{CommitNo, Config, Database, Entry, Monoid, PAGE_BYTES};

/// Pages before this one are the `open` target's.
const FIRST_TREE_PAGE: usize = 4;

static SAMPLE: LazyLock<(Media, Vec<u8>)> = LazyLock::new(|| {
    let disk = SimDisk::default();
    let store = options(&disk).open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    for number in 0..24 {
        // Neighbours that differ only at their ends need long separators, which make the tree deep.
        let key = [&[number / 7][..], &[0; 1_000], &[number]].concat();
        txn.insert(key, [0; 200]).unwrap();
        txn.open_tree("short").unwrap().insert([b'k', number], [number]).unwrap();
    }
    txn.insert("large", [0; 5_000]).unwrap();
    txn.remove("tombstone").unwrap();
    txn.commit().unwrap();
    drop(store);
    // Leaves with entries of several commits have arrival numbers to unpack. Each handle writes too
    // little to make a log, which is the `log` target's.
    for number in [3, 17, 4, 20, 9] {
        let store = options(&disk).open(STORE).unwrap();
        store.open_tree("short").unwrap().insert([b'k', number], "later").unwrap();
        store.insert([&[number / 7][..], &[0; 1_000], &[number]].concat(), [1; 200]).unwrap();
    }
    (disk.media(), disk.contents(STORE))
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let file = &SAMPLE.1;
    (FIRST_TREE_PAGE..file.len() / PAGE_BYTES).flat_map(move |page| {
        let splices = splices::encode(file, page * PAGE_BYTES..(page + 1) * PAGE_BYTES);
        (0..8).map(move |choice| [&[choice][..], &splices].concat())
    })
}

/// Stands in for the default scheme, for reads that look at no label.
struct Unlabelled;

impl Monoid for Unlabelled {
    fn descriptor(&self) -> Vec<u8> {
        vec![0]
    }

    fn width(&self) -> usize {
        16
    }

    fn lift(&self, _: Entry<'_>, _: &mut [u8]) {}

    fn fold(&self, _: &mut [u8], _: &[u8]) {}
}

/// The walk may fail, but gives only entries that claim to be later.
fn check_arrivals(disk: &SimDisk) {
    let mut config = Config::default();
    (config.disk, config.read_only, config.cache_bytes) = (Arc::new(disk.clone()), true, 64 << 10);
    let database = Database::open(STORE.as_ref(), &config, &|_| Some(Arc::new(Unlabelled)));
    let (snapshot, since) = (database.unwrap().snapshot().unwrap(), CommitNo::new(4));
    for tree in ["", "short"].into_iter().flat_map(|name| snapshot.tree(name.as_bytes())) {
        let mut walk = tree.arrived_since(since);
        walk.skip_to(&[1]);
        while let Ok(Some(entry)) = walk.next() {
            assert!(entry.arrival() > since);
        }
    }
}

fuzz_target!(init: write_seeds("page", seeds()), |input: &[u8]| {
    let Some((&choice, input)) = input.split_first() else { return };
    let disk = SimDisk::holding(SAMPLE.0.clone());
    for (offset, bytes) in splices::decode(input, SAMPLE.1.len()) {
        if offset >= FIRST_TREE_PAGE * PAGE_BYTES {
            disk.overwrite(STORE, offset, bytes);
        }
    }
    check_arrivals(&disk);
    exercise(&disk, choice);
});
