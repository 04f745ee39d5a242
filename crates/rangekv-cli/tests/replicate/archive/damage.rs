//! Files that are missing, cut, changed or strange.

use std::fs;

use super::Shell;
use crate::fixtures::contents;

/// Gives the file that the second of two nights has added to `folder`.
fn second_night(folder: &str) -> (Shell, String) {
    let shell =
        Shell::with_archive("put a k old; put a same 0; sync a ARCHIVE; sync stale ARCHIVE");
    let name = shell.added_to(folder, "put a k new; sync a ARCHIVE");
    (shell, name)
}

fn harm(shell: &Shell, name: &str, how: &str) {
    let path = shell.path("archive").join(name);
    let mut bytes = fs::read(&path).unwrap();
    let middle = bytes.len() / 2;
    match how {
        "remove" => return fs::remove_file(path).unwrap(),
        "cut" => bytes.truncate(middle),
        _ => bytes[middle] ^= 1,
    }
    fs::write(path, bytes).unwrap();
}

fn is_named_and_healed(folder: &str) {
    for how in ["remove", "cut", "change"] {
        let (shell, name) = second_night(folder);
        harm(&shell, &name, how);
        let run = shell.run("archive verify ARCHIVE");
        assert!(run.code == 1 && run.stdout.starts_with(name.as_bytes()), "{how}: {run:?}");
        assert!(run.stderr.contains("--repair"), "{run:?}");
        assert_eq!(shell.json("archive verify ARCHIVE", 1)["damaged"][0]["file"], name);
        for line in ["sync stale ARCHIVE --mirror", "sync b ARCHIVE", "restore c ARCHIVE"] {
            shell.fails(line, &[&name]);
        }
        assert_eq!(contents(&shell, "stale"), "k=old same=0");

        assert_eq!(shell.json("sync a ARCHIVE --repair", 0)["healed"], 1, "{how}");
        shell.ok("archive verify ARCHIVE");
        assert_eq!(shell.archived(), "k=new same=0");
    }
}

#[test]
fn a_damaged_pack_is_named_and_healed() {
    is_named_and_healed("packs");
}

#[test]
fn a_damaged_manifest_is_named_and_healed() {
    is_named_and_healed("manifests");
}

#[test]
fn a_pack_that_comes_late_is_taken_then() {
    let (shell, name) = second_night("packs");
    let files = shell.files();
    harm(&shell, &name, "remove");
    shell.fails("sync stale ARCHIVE", &[&name, "try again later"]);
    shell.write(&format!("archive/{name}"), &files[&name]);
    assert_eq!(shell.moved("sync stale ARCHIVE"), [0, 1]);
}

#[test]
fn what_no_replica_can_heal_can_be_given_up() {
    let (shell, name) = second_night("packs");
    harm(&shell, &name, "remove");
    shell.fails("sync stale ARCHIVE --repair", &[&name]);
    shell.fails("archive prune ARCHIVE --before 0s", &[&name]);
    assert_eq!(shell.json("archive give-up ARCHIVE", 0)["given_up"][0]["file"], name);
    shell.ok("archive verify ARCHIVE; sync stale ARCHIVE");
    assert_eq!(shell.archived(), "k=old same=0");
    shell.ok("sync a ARCHIVE");
    assert_eq!(shell.archived(), "k=new same=0");
}

#[test]
fn a_lost_or_garbled_hint_is_written_again() {
    for how in ["remove", "cut", "change"] {
        let (shell, _) = second_night("packs");
        harm(&shell, "latest", how);
        assert_eq!(shell.archived(), "k=new same=0");
        shell.ok("sync a ARCHIVE; archive verify ARCHIVE");
        assert!(shell.path("archive/latest").exists());
    }
}

#[test]
fn strange_files_are_ignored_and_kept() {
    let (shell, _) = second_night("packs");
    let copies = shell.files().into_keys().map(|name| format!("{name} (conflicted copy)"));
    let others = ["README", "packs/.DS_Store", "packs/0", "manifests/é.tmp", "packs/@eaDir/x"];
    let strange = Vec::from_iter(copies.chain(others.map(String::from)));
    fs::create_dir(shell.path("archive/packs/@eaDir")).unwrap();
    strange.iter().for_each(|name| shell.write(&format!("archive/{name}"), "strange"));
    shell.ok("put stale more 1; sync stale ARCHIVE; archive verify ARCHIVE");
    shell.ok("archive prune ARCHIVE --before 0s; archive verify ARCHIVE");
    assert_eq!(shell.archived(), "k=new more=1 same=0");
    assert!(strange.iter().all(|name| shell.path("archive").join(name).exists()));
}
