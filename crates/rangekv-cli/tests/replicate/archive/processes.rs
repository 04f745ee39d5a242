//! Processes that use one archive at once, and ones that are killed.

use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use super::{Shell, words};
use crate::fixtures::fill;

#[test]
fn writers_and_prunes_need_no_lock() {
    let shell = &Shell::with_archive("");
    thread::scope(|scope| {
        for store in ["a", "b", "c", "d"] {
            let night = move |n| format!("put {store} {store}{n} v; sync {store} ARCHIVE;");
            scope.spawn(move || shell.ok(&String::from_iter((0..5).map(night))));
        }
        for _ in 0..2 {
            scope.spawn(|| shell.ok(&"archive prune ARCHIVE --before 0s;".repeat(5)));
        }
    });
    shell.ok("archive verify ARCHIVE; sync a ARCHIVE; sync b ARCHIVE; diff a b");
    assert_eq!(shell.archived().split(' ').count(), 20);
}

#[test]
fn one_store_can_be_synced_by_several_processes() {
    let shell = &Shell::with_archive("init a");
    thread::scope(|scope| {
        for n in 0..4 {
            scope.spawn(move || shell.ok(&format!("put a {n} v; sync a ARCHIVE;").repeat(2)));
        }
    });
    shell.ok("archive verify ARCHIVE; diff a ARCHIVE");
    assert_eq!(shell.archived(), "0=v 1=v 2=v 3=v");
}

/// Kills the command once it has changed the names in the archive so many times, unless it ends first.
fn kill_after(shell: &Shell, line: &str, changes: usize) {
    let names = || {
        let folders = ["archive", "archive/manifests", "archive/packs"];
        let entries = folders.into_iter().flat_map(|it| fs::read_dir(shell.path(it)).unwrap());
        Vec::from_iter(entries.map(|entry| entry.unwrap().file_name()))
    };
    let mut states = vec![names()];
    let mut child = shell.command(&words(line)).stdout(Stdio::null()).spawn().unwrap();
    while states.len() <= changes && child.try_wait().unwrap().is_none() {
        states.push(names());
        states.dedup();
        thread::sleep(Duration::from_micros(50));
    }
    child.kill().and_then(|()| child.wait()).unwrap();
}

#[test]
fn a_killed_sync_leaves_a_sound_archive() {
    let shell = Shell::with_archive("");
    for changes in 1..=6 {
        fill(&shell, "a", 20 + changes as u32);
        kill_after(&shell, "sync a ARCHIVE", changes);
        shell.ok("archive verify ARCHIVE; sync b ARCHIVE --pull");
    }
    shell.ok("sync a ARCHIVE; sync b ARCHIVE; diff a b; archive verify ARCHIVE");
}

#[test]
fn a_killed_prune_loses_and_revives_nothing() {
    let shell = Shell::with_archive("put a gone 1; sync a ARCHIVE; del a gone");
    for changes in 1..=7 {
        shell.ok(&format!("put a k {changes}; sync a ARCHIVE"));
        kill_after(&shell, "archive prune ARCHIVE --before 0s", changes);
        shell.ok("archive verify ARCHIVE");
        assert_eq!(shell.archived(), format!("k={changes}"));
    }
    shell.ok("archive prune ARCHIVE --before 0s; diff a ARCHIVE");
    assert_eq!(shell.times().len(), 1);
}

/// A kill seldom hits these moments, so the files are put as it would leave them.
#[test]
fn a_prune_that_stops_among_its_removals_leaves_the_right_past() {
    let shell = Shell::with_archive("");
    (1..=3).for_each(|night| drop(shell.ok(&format!("put a k {night}; sync a ARCHIVE"))));
    let (old, last) = (shell.files(), shell.times().remove(2));
    shell.ok("archive prune ARCHIVE --before 0s");
    let removed = Vec::from_iter(old.iter().filter(|(name, _)| *name != "latest"));
    for (index, (name, bytes)) in removed.into_iter().enumerate().rev() {
        shell.write(&format!("archive/{name}"), bytes);
        shell.ok(&format!("restore b{index} ARCHIVE --at {last}"));
        assert_eq!(shell.ok(&format!("get b{index} k")), "3", "before it removes {name}");
        assert_eq!(shell.times(), [last.as_str()], "before it removes {name}");
    }
}
