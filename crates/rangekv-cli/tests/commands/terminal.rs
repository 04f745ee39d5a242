//! Stored and typed text cannot control a terminal.

use crate::support::Sandbox;

const HOSTILE: &str = "a\x1b]0;title\x07\u{9b}\r";
const ESCAPED: &str = r"a\x1b]0;title\x07\xc2\x9b\r";

/// What a terminal receives when the binary runs on it with these shell words.
#[cfg(target_os = "linux")] // The terminal comes from util-linux's `script`.
fn on_terminal(sandbox: &Sandbox, words: &str) -> String {
    let output = std::process::Command::new("script")
        .args(["-qec", &format!("\"$RANGEKV\" {words}"), "/dev/null"])
        .envs([("RANGEKV", crate::support::BINARY), ("TERM", "xterm"), ("SHELL", "/bin/sh")])
        .current_dir(sandbox.path(""))
        .output()
        .expect("util-linux's `script` provides the terminal");
    String::from_utf8(output.stdout).unwrap().replace("\r\n", "\n")
}

#[cfg(target_os = "linux")] // The terminal comes from util-linux's `script`.
#[test]
fn get_escapes_and_ends_the_line_only_on_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "k", HOSTILE]);
    assert_eq!(on_terminal(&sandbox, "get a.rkv k"), format!("{ESCAPED}\n"));
    assert_eq!(sandbox.ok(&["get", "a.rkv", "k"]), HOSTILE);
}

#[cfg(target_os = "linux")] // The terminal comes from util-linux's `script`.
#[test]
fn import_shows_progress_only_on_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", "key,value\na,b\n");
    crate::assert_says(
        &on_terminal(&sandbox, "import a.rkv t.csv"),
        &["14 B/14 B", "imported 1 record"],
    );
    assert_eq!(sandbox.run(&["import", "a.rkv", "t.csv"]).stderr, "");
}

#[test]
fn listings_have_one_record_a_line() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", HOSTILE, "x\ty\n\\", "--tree", HOSTILE]);
    assert_eq!(
        sandbox.ok(&["scan", "a.rkv", "--tree", HOSTILE]),
        format!("{ESCAPED}\tx\\ty\\n\\\\\n")
    );
    assert_eq!(sandbox.ok(&["trees", "a.rkv"]), format!("{ESCAPED}\n"));
}

#[test]
fn errors_are_escaped() {
    let sandbox = Sandbox::new();
    sandbox.write("t.jsonl", HOSTILE);
    for args in [
        &["get", HOSTILE, "k"][..],
        &["import", "a.rkv", HOSTILE],
        &["import", "a.rkv", "t.jsonl"],
        &["scan", "a.rkv", "--limit", HOSTILE],
        &[HOSTILE],
    ] {
        let message = sandbox.fails(args);
        assert!(message.chars().all(|c| c == '\n' || !c.is_control()), "{message:?}");
    }
}
