//! A path with no archive is an error, and nothing is made there or here.

use std::fs;

use super::Shell;

const LINES: [&str; 14] = [
    "sync a ARCHIVE",
    "sync a ARCHIVE --push",
    "sync a ARCHIVE --mirror",
    "sync a ARCHIVE --repair",
    "sync a ARCHIVE --dry-run",
    "sync new ARCHIVE",
    "sync new ARCHIVE --mirror",
    "diff a ARCHIVE",
    "restore a ARCHIVE",
    "restore new ARCHIVE --at 1d",
    "archive list ARCHIVE",
    "archive verify ARCHIVE",
    "archive prune ARCHIVE --before 0s",
    "archive give-up ARCHIVE",
];

#[test]
fn neither_a_folder_nor_a_store_is_made() {
    let shell = Shell::new();
    shell.ok("put a k v");
    LINES.iter().for_each(|line| shell.fails(line, &["there is no archive at", "archive init"]));
    assert_eq!(shell.names(), ["a"]);
}

#[test]
fn the_empty_folder_of_an_unmounted_disk_is_not_filled() {
    let shell = Shell::with_archive("put a k v; sync a ARCHIVE; put a k later");
    fs::rename(shell.path("archive"), shell.path("disk")).unwrap();
    fs::create_dir(shell.path("archive")).unwrap();
    LINES.iter().for_each(|line| shell.fails(line, &["there is no archive at", "mounted"]));
    assert_eq!(shell.names(), ["a", "archive", "disk"]);
    assert_eq!(fs::read_dir(shell.path("archive")).unwrap().count(), 0);
    assert_eq!(shell.ok("get a k"), "later");
}

#[test]
fn init_makes_no_parent_and_takes_no_file_or_bare_path() {
    let shell = Shell::new();
    shell.write("file", "mine");
    shell.fails("archive init dir://no/such", &["no/such"]);
    shell.fails("archive init dir://file", &["file"]);
    shell.fails("archive init dir://", &["dir://"]);
    shell.fails("archive init folder", &["dir://"]);
    assert_eq!((shell.names(), shell.read("file")), (vec!["file".into()], b"mine".to_vec()));
}

#[test]
fn an_archive_that_is_typed_as_a_bare_path_gets_a_hint() {
    let shell = Shell::with_archive("put a k v; sync a ARCHIVE");
    for line in
        ["restore a archive --at 1d", "restore a archive", "sync a archive", "diff a archive"]
    {
        shell.fails(line, &["dir://"]);
    }
}
