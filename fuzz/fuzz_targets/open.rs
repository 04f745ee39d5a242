//! Opens a file that is all the fuzzer's: header, root slots, marks, free space and pages. The seeds
//! are small stores as a kill at each write would leave them.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rangekv::{Durability, Scheme};
use rangekv_fuzz::exercise::exercise;
use rangekv_fuzz::sim::SimDisk;
use rangekv_fuzz::{STORE, options, splices, write_seeds};

/// The input's second byte is the file's size in these.
const UNIT_BYTES: usize = 1_024;

/// Where an encrypted file's header has its length, and that length.
const ENCRYPTED: (usize, [u8; 2]) = (20, 360u16.to_le_bytes());

fn files(disk: SimDisk, scheme: Scheme, durability: Durability, format: u32) -> Vec<Vec<u8>> {
    let options = options(&disk).scheme(scheme).durability(durability).format(format);
    // Enough handles for the history of format 3 to outgrow the slot.
    (0..4).for_each(|_| options.open(STORE).unwrap().insert("", "").unwrap());
    let store = options.open(STORE).unwrap();
    let ((), moments) = disk.record(|| {
        store.insert("large", [0; 5_000]).unwrap();
        let _pinned = store.snapshot().unwrap();
        store.open_tree("tree").unwrap().remove("key").unwrap();
        store.insert("large", "no more").unwrap();
        store.flush().unwrap();
        store.upgrade().unwrap();
    });
    moments.into_iter().map(|media| SimDisk::holding(media).contents(STORE)).collect()
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let keyed = Scheme::xor().with_secret("secret").unwrap();
    let files = [
        files(SimDisk::default(), Scheme::xor(), Durability::Durable, 1),
        files(SimDisk::default(), Scheme::xor(), Durability::Durable, 3),
        files(SimDisk::default(), keyed.clone(), Durability::Deferred, 3),
        files(SimDisk::default(), Scheme::ristretto(), Durability::Durable, 2).split_off(3),
        files(SimDisk::default().encrypted(), keyed, Durability::Durable, 3).split_off(3),
    ];
    files.concat().into_iter().zip(0..).map(|(file, choice)| {
        let units = u8::try_from(file.len().div_ceil(UNIT_BYTES)).unwrap();
        [vec![choice, units], splices::encode(&file, 0..file.len())].concat()
    })
}

fuzz_target!(init: write_seeds("open", seeds()), |input: &[u8]| {
    let Some((&[choice, units], input)) = input.split_first_chunk() else { return };
    let mut file = vec![0; usize::from(units) * UNIT_BYTES];
    for (offset, bytes) in splices::decode(input, file.len()) {
        file[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    let disk = SimDisk::with_file(STORE, &file);
    let has_key = file.get(ENCRYPTED.0..).is_some_and(|rest| rest.starts_with(&ENCRYPTED.1));
    exercise(&if has_key { disk.encrypted() } else { disk }, choice);
});
