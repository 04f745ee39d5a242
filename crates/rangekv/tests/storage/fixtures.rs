//! Stores written in formats 1, 2 and 3 open, verify and keep their fingerprints in every later release.
//!
//! `RANGEKV_WRITE_FIXTURES=1` writes any fixture that is missing. Never replace one that a release
//! has written: add a new one beside it.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use rangekv::{Options, Scheme, Store, Version};
use rangekv_tree::HistoryCursor;

use crate::decrypter::plain_contents;
use crate::format_3::open_database;
use crate::sim::SimDisk;
use crate::support::{STORE, assert_sound, key, load, value};

const NOW_MICROS: u64 = 1_700_000_000_000_000;

fn options(disk: &SimDisk, scheme: &Scheme) -> Options {
    disk.options()
        .scheme(scheme.clone())
        .clock(|| UNIX_EPOCH + Duration::from_micros(NOW_MICROS))
        .merge("merged", "max", |_, one, other| one.max(other).to_vec())
}

fn write_fixture(scheme: &Scheme, format: u32) -> Vec<u8> {
    let disk = SimDisk::default();
    fill_fixture(&disk, scheme, format);
    disk.contents(STORE)
}

/// A branch, leaves, a large value, a tombstone, a horizon, a merge function and free pages.
fn fill_fixture(disk: &SimDisk, scheme: &Scheme, format: u32) {
    let store = options(disk, scheme).format(format).open(STORE).unwrap();
    store.purge(Version::from_micros(500)).unwrap();
    load(&store, 0..40);
    let mut txn = store.write().unwrap();
    txn.remove(key(7)).unwrap();
    txn.insert("", value(0).repeat(60)).unwrap();
    txn.open_tree("merged").unwrap().insert("score", [9]).unwrap();
    txn.commit().unwrap();
}

fn assert_contents(store: &Store, more_trees: &[&[u8]]) {
    assert_sound(store);
    let snapshot = store.snapshot().unwrap();
    assert_eq!(snapshot.tree_names().unwrap(), [&[&b""[..], b"merged"], more_trees].concat());
    assert_eq!(snapshot.horizon(), Some(Version::from_micros(500)));
    let sample = |number| match number {
        7 => (key(7), NOW_MICROS, None),
        _ => (key(number), 1_000 + u64::from(number), Some(value(number))),
    };
    let expected = [(Vec::new(), NOW_MICROS, Some(value(0).repeat(60)))]
        .into_iter()
        .chain((0..40).map(sample));
    let found = snapshot.records(..).map(Result::unwrap).map(|record| {
        (record.key.to_vec(), record.version.as_micros(), record.value.map(|value| value.to_vec()))
    });
    assert!(found.eq(expected));
    let merged = snapshot.open_tree("merged").unwrap();
    assert_eq!(merged.merge_name().as_deref(), Some("max"));
    assert_eq!(*merged.get("score").unwrap().unwrap(), [9]);
}

fn disk_with(name: &str, write: impl FnOnce() -> Vec<u8>) -> SimDisk {
    let path: PathBuf =
        [env!("CARGO_MANIFEST_DIR"), "tests/storage/fixtures", name].iter().collect();
    if std::env::var_os("RANGEKV_WRITE_FIXTURES").is_some() && !path.exists() {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, write()).unwrap();
    }
    SimDisk::with_file(STORE, &fs::read(path).unwrap())
}

fn check_fixture(name: &str, scheme: &Scheme, fingerprint: &str) {
    let disk = disk_with(name, || write_fixture(scheme, 1));
    let store = options(&disk, scheme).open(STORE).unwrap();
    assert_contents(&store, &[]);
    assert_eq!(store.fingerprint(..).unwrap().to_string(), fingerprint);

    // The store's clock was kept too: the wall clock has not moved, and this write still wins.
    store.insert(key(7), "back").unwrap();
    assert!(store.get_record(key(7)).unwrap().unwrap().version.as_micros() > NOW_MICROS);
    assert_sound(&store);

    let disk = disk_with(name, Vec::new);
    let store = options(&disk, scheme).open(STORE).unwrap();
    assert!(store.upgrade().unwrap());
    store.compact().unwrap();
    assert_contents(&store, &[]);
}

#[test]
fn format_1_with_xor() {
    check_fixture("format-1-xor.rkv", &Scheme::xor(), "9bd27a15b997fd7031c6a991bea2ab61");
}

#[test]
fn format_1_with_keyed_xor() {
    let scheme = Scheme::xor().with_secret("the fixture's secret").unwrap();
    check_fixture("format-1-keyed-xor.rkv", &scheme, "c7bf7819e29366af39191a4fbb828004");
}

#[test]
fn format_1_with_ristretto() {
    check_fixture(
        "format-1-ristretto.rkv",
        &Scheme::ristretto(),
        "69564a9ee94bce0fceab97fdb6639982",
    );
}

#[test]
fn format_1_with_keyed_ristretto() {
    let scheme = Scheme::ristretto().with_secret("the fixture's secret").unwrap();
    check_fixture("format-1-keyed-ristretto.rkv", &scheme, "234fe53c509e1fcbb3022c8585702a4b");
}

/// Besides all of format 1: a local tree, an eviction, a dropped tree, and an index that is behind.
fn write_format_2(scheme: &Scheme) -> Vec<u8> {
    let disk = SimDisk::with_file(STORE, &write_fixture(scheme, 1));
    let store = options(&disk, scheme).open(STORE).unwrap();
    let local = store.open_local_tree("local").unwrap();
    for tree in [&local, &store.open_tree("evicted").unwrap(), &store.open_tree("dropped").unwrap()]
    {
        tree.insert("a", "x\0y").unwrap();
        tree.insert("b", "long".repeat(300)).unwrap();
    }
    store.open_tree("evicted").unwrap().evict(.."b").unwrap();
    store.drop_tree("dropped").unwrap();
    local.open_index("by value", "v1", |_, value| [value.to_vec()]).unwrap();
    store.open_local_tree("more").unwrap().insert("", "").unwrap();
    local.insert("c", "x\0y").unwrap();
    store.compact().unwrap();
    drop((local, store));
    disk.contents(STORE)
}

fn check_format_2(name: &str, scheme: &Scheme, fingerprint: &str) {
    let disk = disk_with(name, || write_format_2(scheme));
    assert_eq!(disk.contents(STORE)[..12], *b"rangekv\0\x02\0\0\0");
    let store = options(&disk, scheme).open(STORE).unwrap();
    assert_sound(&store);
    assert_eq!(store.fingerprint(..).unwrap().to_string(), fingerprint);
    assert_eq!(store.tree_names().unwrap(), [&b""[..], b"evicted", b"merged"]);
    assert_eq!(store.local_tree_names().unwrap(), [&b"local"[..], b"more"]);
    for (name, forgot) in [("evicted", true), ("dropped", true), ("new", false)] {
        let tree = store.open_tree(name).unwrap();
        tree.purge(Version::from_micros(900)).unwrap();
        assert_eq!(tree.snapshot().unwrap().horizon().is_none(), forgot, "{name}");
    }

    let calls = Arc::new(AtomicU64::new(0));
    let (local, counter) = (store.open_local_tree("local").unwrap(), calls.clone());
    let index = local.open_index("by value", "v1", move |_, value| {
        counter.fetch_add(1, Relaxed);
        [value.to_vec()]
    });
    let index = index.unwrap();
    let keys = |of: &str| index.get(of).flat_map(|found| found.unwrap().0.to_vec()).collect();
    assert_eq!([keys("x\0y"), keys(&"long".repeat(300))] as [Vec<u8>; 2], [&b"ac"[..], b"b"]);
    assert_eq!(calls.load(Relaxed), 1);
    assert_sound(&store);
}

#[test]
fn format_2_with_xor() {
    check_format_2("format-2-xor.rkv", &Scheme::xor(), "9bd27a15b997fd7031c6a991bea2ab61");
}

#[test]
fn format_2_with_keyed_ristretto() {
    let scheme = Scheme::ristretto().with_secret("the fixture's secret").unwrap();
    check_format_2("format-2-keyed-ristretto.rkv", &scheme, "234fe53c509e1fcbb3022c8585702a4b");
}

/// Besides all of format 1: leaves with arrival numbers, a history that has outgrown the slot, and
/// in a local tree a cursor from its start. With `format` 1 or 2 it is upgraded, and keeps old pages.
fn write_format_3(scheme: &Scheme, format: u32) -> Vec<u8> {
    let disk = SimDisk::with_file(STORE, &write_fixture(scheme, format));
    let open = || options(&disk, scheme).open(STORE).unwrap();
    open().upgrade().unwrap();
    let first = open_database(&disk, STORE).snapshot().unwrap();
    let (cursor, number) = (first.history_cursor().unwrap(), first.commit().get());
    drop(first);
    for name in ["c", "a", "e", "b", "d"] {
        open().open_local_tree("arrivals").unwrap().insert(name, "").unwrap();
    }
    open()
        .open_local_tree("cursor")
        .unwrap()
        .insert(cursor.to_bytes(), number.to_le_bytes())
        .unwrap();
    let (store, at) = (open(), Version::from_micros);
    let (tree, peer) = (
        store.open_tree("ranges").unwrap(),
        Options::new().scheme(scheme.clone()).temporary().unwrap(),
    );
    peer.open_tree("ranges").unwrap().insert_at("a/0", "", at(10)).unwrap();
    tree.remove_at("a/1", at(10))
        .and(tree.remove_at("b/1", at(10)))
        .and(tree.insert_at("c/1", "", at(10)))
        .unwrap();
    store
        .reconcile_with(&peer, &rangekv::SyncOptions::new().trees(["ranges"]).prefix("a/"))
        .unwrap();
    tree.evict(rangekv::Prefix("c/")).unwrap();
    tree.purge(at(20)).unwrap();
    drop((tree, store));
    disk.contents(STORE)
}

fn check_format_3(name: &str, scheme: &Scheme, made_in: u32, fingerprint: &str) {
    let disk = disk_with(name, || write_format_3(scheme, made_in));
    assert_eq!(disk.contents(STORE)[..12], *b"rangekv\0\x03\0\0\0");
    let store = options(&disk, scheme).open(STORE).unwrap();
    let (cursor, number) = store.open_local_tree("cursor").unwrap().iter().next().unwrap().unwrap();
    let cursor = HistoryCursor::from_bytes(cursor[..].try_into().unwrap());
    for _ in 0..2 {
        assert_contents(&store, &[b"ranges"]);
        assert_eq!(store.fingerprint(..).unwrap().to_string(), fingerprint);
        let snapshot = open_database(&disk, STORE).snapshot().unwrap();
        let since = snapshot.locate(cursor).unwrap().unwrap();
        assert_eq!(since.get().to_le_bytes(), *number);
        assert!(snapshot.tree(b"").unwrap().arrived_since(since).next().unwrap().is_none());
        let local = snapshot.tree_in(rangekv_tree::Catalog::Local, b"arrivals").unwrap();
        let (mut walk, mut later_by) = (local.arrived_since(since), Vec::new());
        while let Some(entry) = walk.next().unwrap() {
            later_by.push(entry.arrival().get() - since.get());
        }
        assert_eq!(later_by, [2, 4, 1, 5, 3]);
        let rows = store.snapshot().unwrap().coverage(b"ranges").unwrap();
        let rows =
            rows.iter().map(|row| (&row.from[..], row.fill, [row.horizon, row.firm, row.weak]));
        let at = Some(Version::from_micros(20));
        let expected = [
            (&b""[..], "left_out", [None; 3]),
            (b"a/", "full", [at, at, None]),
            (b"a0", "left_out", [None; 3]),
            (b"b/1", "left_out", [None, None, at]),
            (b"b/1\0", "left_out", [None; 3]),
            (b"c/1", "forgotten", [None; 3]),
            (b"c/1\0", "left_out", [None; 3]),
        ];
        assert_eq!(Vec::from_iter(rows), expected);
        drop((walk, local, snapshot));
        store.compact().unwrap();
    }
}

#[test]
fn format_3_with_xor() {
    check_format_3("format-3-xor.rkv", &Scheme::xor(), 3, "9bd27a15b997fd7031c6a991bea2ab61");
}

#[test]
fn format_3_upgraded_with_keyed_ristretto() {
    let scheme = Scheme::ristretto().with_secret("the fixture's secret").unwrap();
    let name = "format-3-upgraded-keyed-ristretto.rkv";
    check_format_3(name, &scheme, 1, "234fe53c509e1fcbb3022c8585702a4b");
}

/// As a kill leaves it: writes of every kind in the log, before and after a slot that has folded one.
fn write_with_log(disk: SimDisk, scheme: &Scheme) -> Vec<u8> {
    fill_fixture(&disk, scheme, 3);
    let store = options(&disk, scheme).cache_bytes(0).open(STORE).unwrap();
    let (tree, local) =
        (store.open_tree("updated").unwrap(), store.open_local_tree("local").unwrap());
    (0..6).for_each(|number| local.insert([number], "").and(tree.insert([number], "old")).unwrap());
    tree.insert([1], "folded").and(tree.insert([7], "new")).unwrap();
    tree.insert([1], [1; 5_000]).unwrap();
    tree.remove([2]).and(tree.insert([0], "replaced")).and(local.remove([5])).unwrap();
    disk.contents(STORE)
}

fn check_with_log(disk: &SimDisk, scheme: &Scheme, fingerprint: &str) {
    for is_read_only in [true, false] {
        let store = options(disk, scheme).read_only(is_read_only).open(STORE).unwrap();
        assert_eq!(store.fingerprint(..).unwrap().to_string(), fingerprint);
        assert_contents(&store, &[b"updated"]);
        let tree = store.open_tree("updated").unwrap();
        let found: Vec<_> =
            tree.iter().map(Result::unwrap).map(|it| (it.0[0], it.1.len())).collect();
        assert_eq!(found, [(0, 8), (1, 5_000), (3, 3), (4, 3), (5, 3), (7, 3)]);
        assert_eq!(store.open_local_tree("local").unwrap().len().unwrap(), 5);
        assert!(tree.get_record([0]).unwrap().unwrap().version <= store.clocks().unwrap().store);
    }
}

#[test]
fn format_3_with_writes_in_its_log() {
    let write = || write_with_log(SimDisk::default(), &Scheme::xor());
    let disk = disk_with("format-3-with-log.rkv", write);
    check_with_log(&disk, &Scheme::xor(), "9bd27a15b997fd7031c6a991bea2ab61");
}

/// Its key is 32 bytes of 1. The tests' own decrypter must read it too.
#[test]
fn format_3_encrypted() {
    let scheme = Scheme::xor().with_secret("the fixture's secret").unwrap();
    let write = || write_with_log(SimDisk::default().encrypted(), &scheme);
    let disk = disk_with("format-3-encrypted-keyed-xor.rkv", write).encrypted();
    for disk in [SimDisk::with_file(STORE, &plain_contents(&disk)), disk] {
        check_with_log(&disk, &scheme, "c7bf7819e29366af39191a4fbb828004");
    }
}
