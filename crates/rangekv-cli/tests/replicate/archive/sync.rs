//! The modes and flags of `sync` and `diff`, with an archive as the peer.

use super::Shell;
use crate::fixtures::{contents, drifted, fill};
use crate::support::json_lines;

/// The archive has the records of `b`, from which `a` has drifted.
fn apart() -> Shell {
    let shell = Shell(drifted());
    shell.ok("archive init ARCHIVE; sync b ARCHIVE");
    shell
}

const MERGED: &str = "changed=new mine=1 same=0 theirs=2 touched=3";

#[test]
fn two_stores_converge_and_then_write_nothing() {
    let shell = apart();
    let report = shell.json("sync a ARCHIVE", 0);
    assert_eq!([&report["sent"], &report["received"], &report["healed"]], [2, 2, 0]);
    assert_eq!(report["peers"][0]["peer"], "dir://archive");
    assert_eq!(shell.moved("sync b ARCHIVE"), [0, 2]);
    assert_eq!(contents(&shell, "b"), MERGED);
    let files = shell.files();
    shell.ok("diff a b; diff a ARCHIVE; sync a ARCHIVE; sync b ARCHIVE; sync new ARCHIVE");
    assert!(shell.files() == files);
}

#[test]
fn a_pull_writes_no_file_and_a_push_takes_no_record() {
    let shell = apart();
    shell.ok("backup a pusher");
    let (files, before) = (shell.files(), contents(&shell, "pusher"));
    assert_eq!(shell.moved("sync a ARCHIVE --pull"), [0, 2]);
    assert!(shell.files() == files);
    assert_eq!(shell.moved("sync pusher ARCHIVE --push"), [2, 0]);
    assert_eq!((contents(&shell, "pusher"), shell.archived()), (before, MERGED.into()));
    assert_eq!(shell.moved("sync pusher ARCHIVE"), [0, 2]);
}

#[test]
fn a_scope_limits_both_ways_and_can_be_widened_later() {
    let shell = Shell::with_archive(
        "put a x/1 1; put a y/1 1; put a z/1 1; put a k 1 --tree t; sync a ARCHIVE; put b z/2 2",
    );
    assert_eq!(shell.moved("sync b ARCHIVE --prefix x/ --prefix y/"), [0, 2]);
    shell.ok("put b x/2 2");
    assert_eq!(shell.moved("sync b ARCHIVE --tree t"), [0, 1]);
    assert_eq!(shell.moved("sync b ARCHIVE --prefix x/"), [1, 0]);
    shell.ok("archive prune ARCHIVE --before 0s");
    assert_eq!(shell.archived(), "x/1=1 x/2=2 y/1=1 z/1=1");
    assert_eq!(shell.moved("sync b ARCHIVE"), [1, 1]);
}

#[test]
fn a_diff_and_a_dry_run_say_what_they_would_of_a_store() {
    let shell = apart();
    let (files, before) = (shell.files(), shell.read("a"));
    for line in [
        "diff a PEER",
        "diff a PEER --values-only",
        "diff a PEER --prefix t",
        "sync a PEER --dry-run",
        "sync a PEER --dry-run --pull",
        "sync a PEER --dry-run --push",
        "sync a PEER --dry-run --mirror",
    ] {
        let [archive, store] = ["ARCHIVE", "b"].map(|peer| {
            let run = shell.run(&line.replace("PEER", peer));
            let mut lines = Vec::from_iter(str::from_utf8(&run.stdout).unwrap().lines());
            lines.sort_unstable();
            (run.code, lines.join("\n"))
        });
        assert_eq!((archive.0, archive), (1, store), "{line}");
    }
    assert!(shell.files() == files && shell.read("a") == before);
}

#[test]
fn a_mirror_drops_local_edits_up_to_its_limit() {
    let shell = apart();
    let files = shell.files();
    assert_eq!(shell.json("sync a ARCHIVE --mirror", 0)["removed"], 1);
    shell.ok("diff a b");
    fill(&shell, "a", 150);
    shell.fails("sync a ARCHIVE --mirror", &["150", "--max-delete"]);
    assert_eq!(shell.stat("a")["records"], 154);
    shell.ok("sync a ARCHIVE --mirror --max-delete 150; diff a b");
    assert!(shell.files() == files);
}

#[test]
fn too_many_deletes_are_refused_and_counted_in_the_metrics() {
    let shell = Shell::with_archive("");
    fill(&shell, "a", 20);
    shell.ok("sync a ARCHIVE; sync b ARCHIVE; del a --all; sync a ARCHIVE");
    let metric = |name: &str| {
        let text = String::from_utf8(shell.read("m.prom")).unwrap();
        let series = format!(r#"rangekv_sync_{name}{{store="b",peer="dir://archive",scope=""}} "#);
        text.lines().find_map(|line| line.strip_prefix(&series)).expect(&text).to_owned()
    };
    for flag in ["--max-delete", "--max-delete-total"] {
        let report = shell.json(&format!("sync b ARCHIVE {flag} 19 --metrics-file m.prom"), 2);
        assert_eq!(report["peers"][0]["refused_deletes"], 20);
        assert_eq!([metric("success"), metric("refused_deletes")], ["0", "20"]);
        assert_eq!(shell.stat("b")["records"], 20);
    }
    shell.ok("sync b ARCHIVE --max-delete 20 --metrics-file m.prom");
    assert_eq!(["success", "received_records", "healed_files"].map(metric), ["1", "20", "0"]);
}

#[test]
fn replaced_records_are_saved() {
    let shell = Shell::with_archive(
        "put a edited old; put a gone old; sync a ARCHIVE; sync b ARCHIVE; \
         put a edited new; del a gone; sync a ARCHIVE; sync b ARCHIVE --save-replaced saved",
    );
    assert_eq!(json_lines(shell.read("saved")).len(), 2);
    shell.ok("import b saved --restore; sync b ARCHIVE");
    assert_eq!(shell.archived(), "edited=old gone=old");
}

#[test]
fn grants_and_handing_over_are_refused_by_name() {
    let shell = apart();
    let (files, before) = (shell.files(), contents(&shell, "a"));
    for follow in ["", "--follow"] {
        shell.fails(&format!("sync a ARCHIVE --granted {follow}"), &["no grants"]);
        shell.fails(&format!("sync a ARCHIVE --push --evict {follow}"), &["hand-over"]);
    }
    shell.fails("sync new ARCHIVE --granted", &["no grants"]);
    assert!(shell.files() == files && contents(&shell, "a") == before);
    assert!(!shell.path("new").exists());
}
