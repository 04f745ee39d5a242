//! `restore` from an archive. Whatever the store had seen, the result outlasts the next sync.

use super::Shell;
use crate::fixtures::{contents, fill};

const MONDAY: &str = "x/edited=old x/gone=old y/edited=old";
const TUESDAY: &str = "x/added=new x/edited=new y/edited=new";

/// Two nights of `a`, of which `stale` has seen only the first. Gives the time of that one.
fn two_nights() -> (Shell, String) {
    let shell = Shell::with_archive(
        "put a x/edited old; put a x/gone old; put a y/edited old; sync a ARCHIVE; sync stale ARCHIVE; \
         put a x/edited new; del a x/gone; put a x/added new; put a y/edited new; sync a ARCHIVE",
    );
    let monday = shell.times().remove(0);
    (shell, monday)
}

#[track_caller]
fn assert_lasts(shell: &Shell, store: &str, expected: &str) {
    assert_eq!(contents(shell, store), expected);
    shell.ok(&format!("sync {store} ARCHIVE; sync a ARCHIVE"));
    assert_eq!([contents(shell, store), contents(shell, "a"), shell.archived()], [expected; 3]);
}

#[test]
fn a_current_a_stale_and_a_missing_store_go_back() {
    for store in ["a", "stale", "missing"] {
        let (shell, monday) = two_nights();
        let files = shell.files();
        let run = shell.run(&format!("restore {store} ARCHIVE --at {monday}"));
        assert_eq!(run.code, 0, "{run:?}");
        assert_eq!(run.stderr.contains("made a new store"), store == "missing");
        assert!(shell.files() == files);
        assert_lasts(&shell, store, MONDAY);
    }
}

#[test]
fn without_a_time_it_gives_the_latest_state() {
    let (shell, _) = two_nights();
    assert_eq!(shell.json("restore new ARCHIVE", 0)["written"], 3);
    assert_eq!(shell.moved("sync new ARCHIVE"), [0, 0]);
    shell.ok("put stale x/edited mistake; restore stale ARCHIVE");
    assert_lasts(&shell, "stale", TUESDAY);
}

#[test]
fn a_dry_run_lists_the_changes_and_pulls_nothing() {
    let (shell, monday) = two_nights();
    for store in ["a", "stale"] {
        let (before, line) = (shell.read(store), format!("restore {store} ARCHIVE --at {monday}"));
        assert_eq!(
            shell.ok(&format!("{line} --dry-run")),
            "delete\tx/added\nreplace\tx/edited\nadd\tx/gone\nreplace\ty/edited\n"
        );
        let counts = shell.json(&format!("{line} --dry-run"), 0);
        assert!(shell.read(store) == before);
        assert_eq!([&counts["written"], &counts["deleted"]], [3, 1]);
        assert_eq!(shell.json(&line, 0), counts);
    }
    shell.run("restore new ARCHIVE --dry-run");
    assert_eq!(shell.names(), ["a", "archive", "stale"]);
}

#[test]
fn missing_only_and_a_prefix_leave_the_rest() {
    for (flags, expected) in [
        ("--missing-only", "x/added=new x/edited=new x/gone=old y/edited=new"),
        ("--prefix x/", "x/edited=old x/gone=old y/edited=new"),
    ] {
        let (shell, monday) = two_nights();
        shell.ok(&format!("restore a ARCHIVE --at {monday} {flags}"));
        assert_lasts(&shell, "a", expected);
    }
}

#[test]
fn a_new_store_can_take_one_prefix_of_the_past() {
    let (shell, monday) = two_nights();
    shell.ok(&format!("restore new ARCHIVE --at {monday} --prefix y/"));
    assert_eq!(contents(&shell, "new"), "y/edited=old");
    shell.ok("sync new ARCHIVE");
    assert_eq!(shell.archived(), "x/added=new x/edited=new y/edited=old");
}

#[test]
fn a_refused_restore_changes_and_makes_nothing() {
    let (shell, monday) = two_nights();
    shell.fails("restore a ARCHIVE --at 1d", &["archive list"]);
    shell.fails("restore new ARCHIVE --at 1d", &["archive list"]);
    shell.fails("restore a ARCHIVE --tree typo", &["tree"]);
    shell.fails("restore a stale --at 1d", &["for an archive"]);
    assert_eq!(shell.names(), ["a", "archive", "stale"]);
    fill(&shell, "a", 150);
    shell.ok("sync a ARCHIVE");
    shell.fails(&format!("restore stale ARCHIVE --at {monday}"), &["--max-delete"]);
    assert_eq!(contents(&shell, "stale"), MONDAY);
}

#[test]
fn a_mistyped_tree_makes_no_store() {
    let shell = Shell::with_archive("put a k v; sync a ARCHIVE");
    shell.fails("restore new ARCHIVE --tree typo", &["tree"]);
    assert_eq!(shell.names(), ["a", "archive"]);
}
