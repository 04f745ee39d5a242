//! Opening warns of an unsafe file system and of commits that were dropped, and of nothing else.

use std::fs;
use std::sync::mpsc;

use rangekv::{Options, Store, Warning};

use crate::support::{deferred, load, place};
use crate::tapped_disk::TappedDisk;

/// The header, the root slots and the marks.
const FRONT_BYTES: usize = 16 << 10;

/// The options, and what gives the warnings since it was last called.
fn heeding(options: Options) -> (Options, impl Fn() -> Vec<Warning>) {
    let (sender, warnings) = mpsc::channel();
    let options = options.on_warning(move |warning| sender.send(warning.clone()).unwrap());
    (options, move || warnings.try_iter().collect())
}

#[test]
fn a_writer_on_a_network_file_system_is_warned_but_not_a_reader_or_a_backup() {
    let (directory, path) = place();
    let (options, warnings) = heeding(TappedDisk::of_kind("NFS").under(Options::new()));
    for _made_then_opened in 0..2 {
        options.open(&path).unwrap();
        let [warning] = &warnings()[..] else { panic!("not one warning") };
        assert!(matches!(warning, Warning::UnsafeFileSystem { kind: "NFS", .. }));
        assert!(warning.to_string().contains("acknowledged commits can be lost"));
    }
    let cut = directory.path().join("cut");
    Store::open(&cut).unwrap().insert("key", "value").unwrap();
    fs::File::options().write(true).open(&cut).unwrap().set_len(FRONT_BYTES as u64).unwrap();
    assert!(options.open(&cut).is_err() && warnings().len() == 1);
    let reader = options.read_only(true).open(&path).unwrap();
    reader.backup(directory.path().join("backup")).unwrap();
    assert_eq!(warnings(), []);
    let (local, warnings) = heeding(Options::new());
    local.open(&path).unwrap();
    assert_eq!(warnings(), []);
}

#[test]
fn a_copy_made_during_deferred_writes_says_that_they_were_dropped() {
    let (directory, path) = place();
    let (store, copy) = (deferred().open(&path).unwrap(), directory.path().join("copy"));
    load(&store, 1000, 100);
    store.insert("key", "value").unwrap();
    // The copy has read the start of the file when the writer goes on.
    let before = fs::read(&path).unwrap();
    (0..3).for_each(|round| load(&store, 1000, 90 + round));
    let after = fs::read(&path).unwrap();
    let torn = [&before[..FRONT_BYTES], &after[FRONT_BYTES..]].concat();
    let without_slot = [&before[..12 << 10], &[0; 512], &before[(12 << 10) + 512..]].concat();
    let (options, warnings) = heeding(Options::new());
    for bytes in [&torn, &without_slot, &before[..FRONT_BYTES]] {
        fs::write(&copy, bytes).unwrap();
        for read_only in [true, false] {
            let opened = options.clone().read_only(read_only).open(&copy).unwrap();
            assert!(matches!(warnings()[..], [Warning::CommitsDropped { commits: 2, .. }]));
            assert!(opened.is_empty().unwrap() && opened.verify().unwrap().is_empty());
            assert!(matches!(warnings()[..], [Warning::CommitsDropped { commits: 2, .. }]));
        }
        options.open(&copy).unwrap();
        assert_eq!(warnings(), []);
    }
    // As a kill leaves it.
    fs::write(&copy, before).unwrap();
    assert_eq!(options.open(&copy).unwrap().len().unwrap(), 1001);
    assert_eq!(warnings(), []);
}

#[test]
fn a_durable_commit_that_was_cut_off_before_it_returned_is_no_loss() {
    let (directory, path) = place();
    let (store, copy) = (Store::open(&path).unwrap(), directory.path().join("copy"));
    store.insert("key", "value").unwrap();
    let mut bytes = fs::read(&path).unwrap();
    load(&store, 1000, 100);
    // Only its slot has reached the disk.
    let slot = 4096..4096 + 3584;
    let written = &fs::read(&path).unwrap()[slot.clone()];
    assert!(bytes[slot.clone()] != *written);
    bytes[slot].copy_from_slice(written);
    fs::write(&copy, bytes).unwrap();
    let (options, warnings) = heeding(Options::new());
    assert_eq!(options.open(&copy).unwrap().len().unwrap(), 1);
    assert_eq!(warnings(), []);
}
