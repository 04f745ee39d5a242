//! Edits the log of a store whose writer is at work, or was killed. Fuzzing builds accept any checksum,
//! so the edits reach the parsers of records and digests, and all that trusts their counts.

#![no_main]

use std::ops::Range;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use rangekv_fuzz::exercise::exercise;
use rangekv_fuzz::sim::{Media, SimDisk};
use rangekv_fuzz::{STORE, options, splices, write_seeds};

/// The file, and the bytes of its ring from the label to the last record.
static SAMPLE: LazyLock<(Media, Vec<u8>, Range<usize>)> = LazyLock::new(|| {
    let disk = SimDisk::default();
    let store = options(&disk).open(STORE).unwrap();
    let (other, mut txn) = (store.open_tree("other").unwrap(), store.write().unwrap());
    (0..60).for_each(|number| txn.insert([4 * number], [0; 200]).unwrap());
    txn.commit().unwrap();
    (0..9).for_each(|number| other.insert([number], "").unwrap());
    for number in 0..12 {
        store.insert([18 * number], "logged").unwrap();
        match number % 4 {
            0 => other.remove([number]),
            1 => store.evict(&[20 * number][..]..=&[20 * number][..]).map(drop),
            // It goes to pages, and so leaves a record of a fold.
            2 => store.insert([18 * number], [0; 5_000]),
            _ => store.remove([4 * number]),
        }
        .unwrap();
    }
    let file = disk.contents(STORE);
    let start = file.windows(11).position(|bytes| bytes == b"rangekv log").unwrap() - 10;
    (disk.media(), file, start..start + 2 * 4096)
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let (_, file, ring) = &*SAMPLE;
    let records = splices::encode(&file[ring.clone()], 4096..4096 + 2_500);
    (0..8).map(move |choice| [&[choice][..], &records].concat())
}

fuzz_target!(init: write_seeds("log", seeds()), |input: &[u8]| {
    let Some((&choice, input)) = input.split_first() else { return };
    let (disk, ring) = (SimDisk::holding(SAMPLE.0.clone()), &SAMPLE.2);
    // Beside a writer, a new process searches the log without replaying it.
    let writer = options(&disk).open(STORE).unwrap();
    for (offset, bytes) in splices::decode(input, ring.len()) {
        disk.overwrite(STORE, ring.start + offset, bytes);
    }
    if let Ok(reader) = options(&disk.another_process()).read_only(true).open(STORE) {
        (0..4).for_each(|number| drop(reader.get([18 * number])));
    }
    exercise(&SimDisk::holding(disk.media()), choice);
    drop(writer);
});
