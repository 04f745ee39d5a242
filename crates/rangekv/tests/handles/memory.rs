//! Memory follows use. Each figure is taken in a child, where no other test runs.

#![cfg(target_os = "linux")] // The figures come from /proc.

use std::path::PathBuf;

use rangekv::{Bytes, Options, Store};
use rustix::process::{Resource, Rlimit, setrlimit};
use tempfile::TempDir;

use crate::child::fork;
use crate::support::{key, load, place};

const RECORDS: u32 = 60_000;
const STORE_BYTES: i64 = 60 << 20;

fn loaded() -> (TempDir, PathBuf) {
    let (directory, path) = place();
    load(&Options::new().cache_bytes(1 << 20).open(&path).unwrap(), RECORDS, 900);
    (directory, path)
}

fn bytes_of(figure: &str) -> i64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(figure)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<i64>().unwrap() << 10
}

/// Says by how many bytes a figure of this process has grown since.
fn gauge(figure: &'static str) -> impl Fn() -> i64 {
    let before = bytes_of(figure);
    move || bytes_of(figure) - before
}

fn values(store: &Store) -> impl Iterator<Item = Bytes> {
    (0..RECORDS).step_by(2).map(|number| store.get(key(number)).unwrap().unwrap())
}

fn few(values: impl Iterator<Item = Bytes>) -> Vec<Bytes> {
    values.enumerate().filter(|(index, _)| index % 200 == 0).map(|(_, value)| value).collect()
}

#[test]
fn a_few_kept_values_hold_their_own_pages_and_no_more() {
    let (_directory, path) = loaded();
    type Kept = (Vec<Bytes>, Option<Store>);
    let ways: [fn(Store) -> Kept; 3] = [
        |store| (few(values(&store)), None),
        |store| {
            let all: Vec<_> = values(&store).collect();
            drop(store);
            (few(all.into_iter()), None)
        },
        |store| {
            let small = Options::new().cache_bytes(1 << 20).open(store.path()).unwrap();
            (few(values(&small).collect::<Vec<_>>().into_iter()), Some(small))
        },
    ];
    for way in ways {
        let child = fork(|_| {
            let grown = gauge("RssAnon");
            let (kept, _store) = way(Store::open(&path).unwrap());
            assert!(grown() < STORE_BYTES / 5, "{} bytes", grown());
            let expected = (0..RECORDS).step_by(400).map(|number| [number as u8; 900]);
            assert!(kept.into_iter().eq(expected));
        });
        child.finish();
    }
}

#[test]
fn a_full_cache_takes_about_its_size_in_address_space_and_one_scan_does_not_fill_it() {
    const CACHE_BYTES: i64 = 40 << 20;
    let (_directory, path) = loaded();
    let open = || Options::new().cache_bytes(CACHE_BYTES as usize).open(&path).unwrap();
    let mut lookups = fork(|_| {
        let limit = Some((bytes_of("VmSize") + CACHE_BYTES * 12 / 10) as u64);
        setrlimit(Resource::As, Rlimit { current: limit, maximum: limit }).unwrap();
        let (grown, store) = (gauge("VmSize"), open());
        values(&store).for_each(drop);
        assert!((CACHE_BYTES * 9 / 10..CACHE_BYTES * 11 / 10).contains(&grown()), "{}", grown());
    });
    let scan = fork(|_| {
        let (grown, store) = (gauge("RssAnon"), open());
        assert_eq!(store.records(..).count(), RECORDS as usize);
        assert!(grown() < CACHE_BYTES / 20, "{} bytes", grown());
    });
    scan.finish();
    lookups.wait();
}

#[test]
fn neither_side_of_a_sync_holds_a_large_value() {
    let (directory, path) = place();
    let open = |path: &PathBuf| Options::new().cache_bytes(1 << 20).open(path).unwrap();
    let mut value = vec![0; 100 << 20];
    fastrand::Rng::with_seed(0).fill(&mut value);
    // First the whole value, and then a delta.
    for edit in 0..2 {
        value[50 << 20] = edit;
        open(&path).insert("large", &value).unwrap();
        let child = fork(|_| {
            std::fs::write("/proc/self/clear_refs", "5").unwrap();
            let grown = gauge("VmHWM");
            let (source, copy) = (open(&path), open(&directory.path().join("copy")));
            assert_eq!(copy.reconcile(&source).unwrap().received, 1);
            assert!(grown() < 32 << 20, "{} bytes", grown());
            assert!(copy.get("large").unwrap().unwrap() == value);
        });
        child.finish();
    }
}
