//! A handle that is read a lot makes no system call for it, and keeps every promise all the same.

#![cfg(target_os = "linux")] // No other system maps the file.
#![allow(unsafe_code)]

use std::fs::File;
use std::time::Duration;

use rangekv::{Options, Store};

use crate::child::fork;
use crate::support::{assert_fails, deferred, key, load, place};

const RECORDS: u32 = 500;

/// Longer than a tick of the kernel's clock.
const TICK: Duration = Duration::from_millis(25);

fn read_a_lot(store: &Store) {
    for number in (0..RECORDS).cycle().take(1500) {
        assert!(store.get(key(number)).unwrap().is_some());
        assert!(store.range(key(number)..).next().unwrap().is_ok());
    }
}

/// Whether `read_a_lot` gets by with next to no reads of the file.
fn reads_without_calls(store: &Store) -> bool {
    let calls = || {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("syscr: ")?.parse::<u64>().ok()).unwrap()
    };
    read_a_lot(store);
    let before = calls();
    read_a_lot(store);
    calls() - before < 20
}

fn truncate(store: &Store, bytes: u64) {
    File::options().write(true).open(store.path()).unwrap().set_len(bytes).unwrap();
}

#[test]
fn gets_and_short_scans_read_nothing_from_the_file() {
    for value_bytes in [100, 4096] {
        let (_directory, path) = place();
        let store = Store::open(&path).unwrap();
        load(&store, RECORDS, value_bytes);
        assert!(reads_without_calls(&store));
    }
}

#[test]
fn each_read_sees_the_commit_that_another_process_has_just_made() {
    for options in [Options::new(), deferred()] {
        let (_directory, path) = place();
        let store = Store::open(&path).unwrap();
        load(&store, RECORDS, 100);
        // More trees than a handle keeps the roots of.
        let trees: Vec<_> = (0..12).map(|name| store.open_tree([name]).unwrap()).collect();
        assert!(reads_without_calls(&store));
        let mut writer = fork(|line| {
            let store = options.open(&path).unwrap();
            for round in 0..60 {
                line.wait();
                store.open_tree([round % 12]).unwrap().insert("round", [round]).unwrap();
                line.signal();
            }
        });
        for (round, tree) in (0..60).zip(trees.iter().cycle()) {
            trees.iter().for_each(|tree| drop(tree.get("round").unwrap()));
            writer.line.signal();
            writer.line.wait();
            match round % 5 {
                0 => assert_eq!(tree.iter().next().unwrap().unwrap().1, [round]),
                _ => assert_eq!(tree.get("round").unwrap().unwrap(), [round]),
            }
        }
        writer.finish();
    }
}

#[test]
fn a_snapshot_among_short_scans_stays_pinned_and_an_idle_handle_pins_nothing() {
    let (_directory, path) = place();
    let writer = Store::open(&path).unwrap();
    load(&writer, RECORDS, 1000);
    let store = Options::new().cache_bytes(0).open(&path).unwrap();
    read_a_lot(&store);
    let snapshot = store.snapshot().unwrap();
    for value_bytes in 900..904 {
        load(&writer, RECORDS, value_bytes);
        std::thread::sleep(TICK);
    }
    assert_eq!(snapshot.iter().values().filter(|v| v.as_ref().unwrap().len() == 1000).count(), 500);
    drop(snapshot);
    read_a_lot(&store);
    let before = writer.file_bytes().unwrap();
    writer.compact().unwrap();
    assert!(writer.file_bytes().unwrap() < before / 2);
}

#[test]
fn a_file_that_is_cut_short_gives_an_error_whatever_the_program_does_about_the_signal() {
    fn block() {
        // SAFETY: zeros are a valid set, which lives through both calls.
        unsafe {
            let mut signals = std::mem::zeroed();
            libc::sigaddset(&raw mut signals, libc::SIGBUS);
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const signals, std::ptr::null_mut());
        }
    }
    fn reset() {
        // SAFETY: it has no precondition.
        unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
    }
    for program in [|| (), block, reset] {
        for bytes in [0, 4096, 8192, 8200] {
            let (_directory, path) = place();
            let child = fork(|_| {
                let store = Store::open(&path).unwrap();
                load(&store, RECORDS, 100);
                assert!(reads_without_calls(&store));
                program();
                std::thread::sleep(TICK);
                truncate(&store, bytes);
                assert_fails(store.get(key(0)), "the file ends before");
                assert_fails(store.iter().next().unwrap(), "the file ends before");
            });
            child.finish();
        }
    }
}

#[test]
fn a_fault_in_the_programs_own_mapping_still_ends_it() {
    let (_directory, path) = place();
    let child = fork(|_| {
        let store = Store::open(&path).unwrap();
        load(&store, RECORDS, 100);
        assert!(reads_without_calls(&store));
        let empty = tempfile::tempfile().unwrap();
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&empty);
        // SAFETY: the kernel picks the addresses, and reading them is meant to end this child.
        unsafe {
            libc::prctl(libc::PR_SET_DUMPABLE, 0);
            let (anywhere, access) = (std::ptr::null_mut(), libc::PROT_READ);
            let start = libc::mmap(anywhere, 1, access, libc::MAP_SHARED, descriptor, 0);
            start.cast::<u8>().read_volatile();
        }
    });
    assert_eq!(libc::WTERMSIG(child.status()), libc::SIGBUS);
}

#[test]
fn a_handle_can_do_without_the_mapping_and_its_signal_handler() {
    let (_directory, path) = place();
    let child = fork(|_| {
        // SAFETY: it has no precondition.
        let reset = || unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
        reset();
        let store = Options::new().sigbus_handler(false).open(&path).unwrap();
        load(&store, RECORDS, 100);
        assert!(!reads_without_calls(&store));
        assert_eq!(reset(), libc::SIG_DFL);
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        assert!(!maps.contains(path.parent().unwrap().to_str().unwrap()));
    });
    child.finish();
}
