//! A full disk is no dead end: deletes, purges and compaction work, and then so do writes.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::SystemTime;

use fastrand::Rng;
use rangekv::{Durability, Error, Store};

use crate::sim::{Fault, SimDisk};
use crate::support::{STORE, assert_sound, commit, is_long_run, key, loaded_disk, purge};

fn is_full(result: &rangekv::Result<()>) -> bool {
    matches!(result, Err(Error::Storage(error)) if error.is_disk_full())
}

/// Inserts until the disk refuses. Returns the first number that did not fit.
fn insert_until_full(store: &Store, from: u32) -> u32 {
    let refused = |number: &u32| {
        let result = store.insert(key(*number), [1; 1_000]);
        assert!(result.is_ok() || is_full(&result), "{result:?}");
        result.is_err()
    };
    (from..from + 5_000).find(refused).expect("the disk never filled")
}

/// `store` has `count` values of 1 kB, and its disk has just been filled.
fn recover_from_a_full_disk(store: &Store, count: u32) {
    let mut end = insert_until_full(store, count);
    let batch = count / 10;
    for first in [0, batch, 2 * batch] {
        store.remove(key(first)).unwrap();
        for start in (first + 1..first + batch).step_by(200) {
            commit(store, start..(start + 200).min(first + batch), None).unwrap();
        }
        assert_eq!(purge(store), u64::from(batch));
        let new_end = insert_until_full(store, end);
        // The first purge in format 3 makes the table of ranges: two pages, of three records each.
        let table = if first == 0 && store.format().unwrap() >= 3 { 6 } else { 0 };
        assert!(
            new_end - end + table >= batch * 3 / 4,
            "{} inserts after {batch} deletes",
            new_end - end
        );
        end = new_end;
    }
    assert_eq!(store.len().unwrap(), u64::from(end - 3 * batch));
    assert_sound(store);
}

#[test]
fn deletes_and_purges_work_on_a_full_disk_and_then_so_do_writes() {
    let cases =
        [(200, Durability::Durable), (2_000, Durability::Durable), (2_000, Durability::Deferred)];
    for ((count, durability), format) in cases.into_iter().flat_map(|it| [(it, 1), (it, 3)]) {
        let disk = SimDisk::default();
        commit(&disk.options().format(format).open(STORE).unwrap(), 0..count, Some(1_000)).unwrap();
        disk.leave_room(0);
        recover_from_a_full_disk(
            &disk.options().durability(durability).open(STORE).unwrap(),
            count,
        );
    }
}

#[test]
fn the_reserve_is_in_proportion_and_has_no_holes() {
    for (count, most_pages) in [(1, 12), (100, 24), (20_000, 950)] {
        let disk = loaded_disk(count);
        let pages = disk.contents(STORE).len() / 4096;
        assert!(pages <= most_pages && disk.holes(STORE) == 0, "{count} records: {pages} pages");
        disk.leave_room(0);
        disk.options().open(STORE).unwrap().remove(key(0)).unwrap();
    }
}

#[test]
fn tombstones_cannot_use_up_the_room_that_their_purge_needs() {
    let disk = loaded_disk(2_000);
    disk.leave_room(0);
    let store = disk.options().open(STORE).unwrap();
    let refused = |number: &u32| is_full(&commit(&store, number * 20..number * 20 + 20, None));
    (1_000..2_000).find(refused).expect("the disk never filled");
    assert!(purge(&store) > 0);
    store.insert("key", "value").unwrap();
}

#[test]
fn a_purge_that_rewrites_more_than_the_disk_has_room_for_goes_in_steps() {
    let all_trees =
        |store: &Store| store.purge_all_trees(SystemTime::now().into()).unwrap().dropped;
    for purge in [purge, all_trees] {
        let disk = loaded_disk(5_000);
        let store = disk.options().open(STORE).unwrap();
        (0..125).for_each(|number| store.remove(key(number * 40)).unwrap());
        disk.leave_room(0);
        assert_eq!(purge(&store), 125);
        assert_eq!(store.records(..).count(), 4_875);
        assert_sound(&store);
    }
}

/// A full disk, with a store in which one commit has left a tombstone in every leaf.
fn disk_with_scattered_tombstones() -> (SimDisk, Store) {
    let disk = loaded_disk(5_000);
    let store = disk.options().open(STORE).unwrap();
    commit(&store, (0..5_000).step_by(20), None).unwrap();
    store.compact().unwrap();
    store.remove(key(1)).unwrap();
    disk.leave_room(0);
    (disk, store)
}

#[test]
fn the_tombstones_of_one_commit_are_purged_in_steps_and_a_killed_purge_is_finished_by_the_next() {
    let (disk, store) = disk_with_scattered_tombstones();
    let before = disk.calls();
    assert_eq!(purge(&store), 251);
    let (calls, mut cut_short) = (disk.calls() - before, 0);
    for fifths in 1..5 {
        let (disk, store) = disk_with_scattered_tombstones();
        let other = disk.another_process();
        disk.plan(Fault::Kill, calls * fifths / 5, Rng::with_seed(fifths));
        assert!(store.purge(SystemTime::now().into()).is_err());
        let store = other.options().open(STORE).unwrap();
        cut_short += u32::from((2..251).contains(&purge(&store)));
        assert_eq!((store.records(..).count(), store.len().unwrap()), (4_749, 4_749));
        assert_sound(&store);
    }
    assert!(cut_short > 0);
}

#[test]
fn a_large_write_uses_scattered_free_pages_when_the_file_cannot_grow() {
    let disk = SimDisk::default();
    let store = disk.options().open(STORE).unwrap();
    commit(&store, 0..3_000, Some(3_000)).unwrap();
    commit(&store, (0..3_000).step_by(6), None).unwrap();
    disk.leave_room(0);
    commit(&disk.options().open(STORE).unwrap(), 3_000..4_000, Some(1_000)).unwrap();
    assert_sound(&store);
}

/// Free pages of zeros, and the reserve, become holes in a sparse copy.
fn sparse_disk() -> SimDisk {
    let disk = SimDisk::default();
    let store = disk.options().open(STORE).unwrap();
    store.insert("zeros", vec![0; 400_000]).unwrap();
    commit(&store, 0..300, Some(3_000)).unwrap();
    commit(&store, (0..300).step_by(10), None).unwrap();
    store.remove("zeros").unwrap();
    disk.dig_holes(STORE);
    assert!(disk.holes(STORE) > 100);
    disk
}

#[test]
fn holes_are_filled_while_there_is_room_and_avoided_when_there_is_none() {
    let disk = sparse_disk();
    disk.options().open(STORE).unwrap().insert("key", "value").unwrap();
    assert_eq!(disk.holes(STORE), 0);

    let disk = sparse_disk();
    disk.leave_room(0);
    let store = disk.options().open(STORE).unwrap();
    let end = insert_until_full(&store, 1_000);
    (1..300).for_each(|number| store.remove(key(number)).unwrap());
    assert_eq!(purge(&store), 301);
    assert!(insert_until_full(&store, end) > end + 300);
    assert_sound(&store);
}

#[test]
fn a_real_file_system_that_fills_is_no_dead_end() {
    if !is_long_run() {
        return println!("skipped: only the long run mounts a file system");
    }
    let directory = tempfile::tempdir().unwrap();
    let (image, mounted) = (directory.path().join("image"), directory.path().join("mounted"));
    std::fs::create_dir(&mounted).unwrap();
    File::create(&image).unwrap().set_len(48 << 20).unwrap();
    let ran = |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
    let mount = |how: [&str; 2], source: &Path| {
        ran(Command::new("mount").args(how).arg(source).arg(&mounted))
    };
    for kind in ["tmpfs", "ext4"] {
        let is_mounted = match kind {
            "tmpfs" => mount(["-ttmpfs", "-osize=40m"], Path::new("rangekv")),
            _ => {
                ran(Command::new("mkfs.ext4").args(["-q", "-b4096", "-m0"]).arg(&image))
                    && mount(["-text4", "-oloop"], &image)
            }
        };
        if !is_mounted {
            println!("skipped {kind}: it cannot be mounted, which takes root or `unshare -rm`");
            continue;
        }
        let outcome = std::panic::catch_unwind(|| fill_and_recover(&mounted));
        assert!(ran(Command::new("umount").arg(&mounted)) && outcome.is_ok(), "on {kind}");
        println!("passed on {kind}");
    }
}

fn fill_and_recover(directory: &Path) {
    let path = directory.join(STORE);
    commit(&Store::open(&path).unwrap(), 0..20_000, Some(1_000)).unwrap();
    let mut other = File::create(directory.join("other")).unwrap();
    for _ in 0..2 {
        while other.write_all(&[1; 4096]).is_ok() {}
        other.sync_all().unwrap();
    }
    let store = Store::open(&path).unwrap();
    recover_from_a_full_disk(&store, 20_000);
    let full_bytes = store.file_bytes().unwrap();
    (6_000..16_000)
        .step_by(200)
        .for_each(|start| commit(&store, start..start + 200, None).unwrap());
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < full_bytes * 2 / 3);
    assert_sound(&store);
}
