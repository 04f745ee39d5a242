//! What waits in a nameless file on its way to an encrypted store is encrypted too.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use super::{shows_planted, with_keys, words};
use crate::fixtures::eventually;
use crate::support::BINARY;

/// The content of the nameless files that a process has open.
fn scratch_of(process: u32) -> Vec<u8> {
    let files = fs::read_dir(format!("/proc/{process}/fd")).unwrap().map(|it| it.unwrap().path());
    let is_nameless =
        |file: &_| fs::read_link(file).is_ok_and(|to| to.to_string_lossy().ends_with("(deleted)"));
    files.filter(is_nameless).flat_map(fs::read).flatten().collect()
}

#[test]
fn a_long_line_of_an_import() {
    let (sandbox, value) = (with_keys(), "planted/".repeat(3 << 19));
    for (store, is_plain) in [("plain", true), ("a KEY k1", false)] {
        let line = format!("import {store} - --format jsonl");
        let mut import = sandbox.command(&words(&line)).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = import.stdin.take().unwrap();
        write!(input, "{{\"key\":\"long\",\"value\":\"{value}{value}").unwrap();
        eventually(|| scratch_of(import.id()).len() > 8 << 20);
        assert_eq!(shows_planted(&scratch_of(import.id())), is_plain);
        input.write_all(b"\"}\n").unwrap();
        drop(input);
        assert!(import.wait().unwrap().success());
        assert!(sandbox.ok(&words(&format!("get {store} long"))).trim() == value.repeat(2));
    }
}

#[test]
fn what_a_repair_gathers() {
    let sandbox = with_keys();
    let rows: String = (0..5_000).map(|id| format!("planted/{id:05},{:90}.\n", "")).collect();
    sandbox.write("rows.csv", format!("id,text\n{rows}"));
    sandbox.ok(&words("import peer rows.csv --key id"));
    // The second peer waits until the first has brought a part, and the test has looked.
    let waiting = format!(
        "exec:touch asked; until [ -e seen ]; do sleep 0.01; done; '{BINARY}' serve --stdio peer"
    );
    sandbox.ok(&words("sync part peer --pull --to planted/02500"));
    for (store, is_plain) in [("plain", true), ("encrypted KEY k1", false)] {
        sandbox.ok(&words(&format!("init {store} --copy-from peer --scheme xor")));
        let name = words(store)[0];
        let mut file = sandbox.read(name);
        (20..160).step_by(20).for_each(|page| file[page * 4096..][..4096].fill(0));
        sandbox.write(name, file);
        let line = format!("sync {store} --pull --repair --cache 0 part");
        let mut repair =
            sandbox.command(&words(&line)).arg(&waiting).stderr(Stdio::null()).spawn().unwrap();
        eventually(|| sandbox.path("asked").exists());
        let scratch = scratch_of(repair.id());
        sandbox.write("seen", "");
        assert!(repair.wait().unwrap().success());
        assert_eq!((scratch.len() > 40_000, shows_planted(&scratch)), (true, is_plain));
        sandbox.ok(&words(&format!("verify {store}")));
        ["asked", "seen"].iter().for_each(|name| fs::remove_file(sandbox.path(name)).unwrap());
    }
}
