//! `archive init`, `list`, `verify`, `prune` and `give-up` on an archive that is sound.

use serde_json::json;

use super::Shell;
use crate::support::json_lines;

const THREE_NIGHTS: &str = "put a k 1; put a gone 1; sync a ARCHIVE; put a k 2; sync a ARCHIVE; \
                            del a gone; sync a ARCHIVE";

#[test]
fn init_makes_an_empty_archive_once() {
    let shell = Shell::new();
    assert_eq!(shell.ok("archive init ARCHIVE"), "made an archive at dir://archive\n");
    let files = shell.files();
    shell.fails("archive init ARCHIVE", &["already"]);
    let listed = shell.run("archive list ARCHIVE");
    assert_eq!((listed.code, listed.stdout.len()), (0, 0));
    assert!(listed.stderr.contains("no records yet"), "{listed:?}");
    assert_eq!(shell.json("archive verify ARCHIVE", 0)["states"], 0);
    assert_eq!(shell.json("archive prune ARCHIVE --before 0s", 0)["oldest"], json!(null));
    assert!(shell.files() == files);
}

#[test]
fn list_shows_each_sync_that_added_records() {
    let shell = Shell::with_archive(THREE_NIGHTS);
    shell.ok("sync a ARCHIVE; sync b ARCHIVE");
    let (states, times) = (json_lines(shell.ok("archive list ARCHIVE --json")), shell.times());
    assert_eq!(Vec::from_iter(states.iter().map(|state| &state["added"])), [2, 1, 1]);
    assert!(states.iter().map(|state| state["version"].as_u64().unwrap()).is_sorted());
    let [first, second, third] = &times[..] else { panic!("{times:?}") };
    assert_eq!(
        shell.ok("archive list ARCHIVE"),
        format!("{first}\t2 records added\n{second}\t1 record added\n{third}\t1 record added\n")
    );
}

#[test]
fn verify_and_give_up_change_nothing_that_is_sound() {
    let shell = Shell::with_archive(THREE_NIGHTS);
    let files = shell.files();
    assert!(shell.ok("archive verify ARCHIVE").starts_with("dir://archive is sound: 3 states"));
    let check = shell.json("archive verify ARCHIVE", 0);
    assert_eq!((&check["damaged"], &check["latest_whole"]), (&json!([]), &json!(true)));
    assert_eq!([&check["states"], &check["lost_states"]], [3, 0]);
    assert!(check["proved_ranges"].as_u64() > Some(0) && check["bytes"].as_u64() > Some(0));
    assert_eq!(shell.ok("archive give-up ARCHIVE"), "nothing is damaged\n");
    assert_eq!(shell.json("archive give-up ARCHIVE", 0), json!({ "given_up": [] }));
    assert!(shell.files() == files);
}

#[test]
fn prune_keeps_the_state_as_of_its_time_and_revives_nothing() {
    let shell = Shell::with_archive(THREE_NIGHTS);
    let times = shell.times();
    assert!(shell.ok("archive prune ARCHIVE --before 30d").starts_with("nothing to remove"));
    let report = shell.json(&format!("archive prune ARCHIVE --before {}", times[1]), 0);
    assert_eq!(report["oldest"], times[1]);
    for field in ["removed_files", "removed_bytes", "written_bytes"] {
        assert!(report[field].as_u64() > Some(0), "{report}");
    }
    assert_eq!(shell.times(), times[1..]);
    shell.fails(&format!("restore b ARCHIVE --at {}", times[0]), &["archive list"]);
    assert!(shell.ok(&format!("restore b ARCHIVE --at {}; scan b", times[1])).contains("gone"));

    shell.ok("archive prune ARCHIVE --before 0s; archive verify ARCHIVE");
    assert_eq!(shell.times(), times[2..]);
    assert_eq!(shell.archived(), "k=2");
    assert_eq!(shell.moved("sync a ARCHIVE"), [0, 0]);
    assert_eq!(shell.json("archive prune ARCHIVE --before 0s", 0)["removed_files"], 0);
}

#[test]
fn prune_needs_a_time_that_has_passed() {
    let shell = Shell::with_archive(THREE_NIGHTS);
    let files = shell.files();
    shell.fails("archive prune ARCHIVE", &["--before"]);
    shell.fails("archive prune ARCHIVE --before 30", &["--before"]);
    shell.fails("archive prune ARCHIVE --before 2200-01-01T00:00:00Z", &["future", "0s"]);
    assert!(shell.files() == files);
}
