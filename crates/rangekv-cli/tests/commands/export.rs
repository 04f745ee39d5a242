//! The export form, and exports to files and pipes.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use crate::assert_says;
use crate::care::{damage, numbered_store};
use crate::platform::{NULL, assert_private};
use crate::support::Sandbox;

#[test]
fn the_form_is_exact_and_importing_it_gives_the_same_fingerprint() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "", "", "--at", "0"]);
    sandbox.ok(&["put", "a.rkv", "é\"", "a\nb\u{9b}", "--at", "2"]);
    sandbox.ok(&["del", "a.rkv", "gone", "--at", "3"]);
    sandbox.run_with_input(&["put", "a.rkv", "ff00", "--hex", "--at", "4"], b"\x80");
    let exported = sandbox.ok(&["export", "a.rkv", "--with-versions"]);
    let expected = [
        r#"{"key":"","value":"","version":0}"#,
        r#"{"key":"gone","deleted":true,"version":3}"#,
        r#"{"key":"é\"","value":"a\nb\u009b","version":2}"#,
        r#"{"key_b64":"/wA=","value_b64":"gA==","version":4}"#,
    ];
    assert_eq!(exported.lines().collect::<Vec<_>>(), expected);
    let run = sandbox.run_with_input(&["import", "b.rkv", "-"], exported.as_bytes());
    assert_eq!((run.code, &*run.stderr), (0, ""));
    assert_eq!(sandbox.stat("b.rkv")["fingerprint"], sandbox.stat("a.rkv")["fingerprint"]);
}

#[test]
fn a_failed_export_leaves_the_old_file() {
    let sandbox = numbered_store();
    damage(&sandbox);
    sandbox.write("out.jsonl", "last night's");
    sandbox.fails(&["export", "a.rkv", "-o", "out.jsonl"]);
    assert_eq!(sandbox.read("out.jsonl"), b"last night's");
    assert_eq!(sandbox.names(), ["a.rkv", "out.jsonl"]);
}

#[test]
#[cfg(unix)] // It is about modes and symbolic links.
fn a_replaced_file_keeps_its_permissions_and_its_links() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let sandbox = numbered_store();
    sandbox.write("real", "old");
    fs::set_permissions(sandbox.path("real"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("real", sandbox.path("link")).unwrap();
    sandbox.ok(&["export", "a.rkv", "-o", "link"]);
    assert_eq!(sandbox.read("real"), sandbox.run(&["export", "a.rkv"]).stdout);
    assert_eq!(fs::metadata(sandbox.path("real")).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
#[cfg_attr(windows, ignore = "there is no /dev/stdout")]
fn a_log_that_is_standard_output_is_not_replaced() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "k", "v"]);
    sandbox.write("log", "earlier\n");
    let log = fs::File::options().append(true).open(sandbox.path("log")).unwrap();
    let mut export = sandbox.command(&["export", "a.rkv", "-o", "/dev/stdout"]);
    assert!(export.stdout(log).status().unwrap().success());
    assert_eq!(sandbox.read("log"), b"earlier\n{\"key\":\"k\",\"value\":\"v\"}\n");
}

#[test]
fn a_private_file_stays_private_and_a_device_is_written_in_place() {
    let sandbox = numbered_store();
    sandbox.ok(&["keygen", "out"]);
    sandbox.ok(&["export", "a.rkv", "-o", "out"]);
    assert_eq!(sandbox.read("out"), sandbox.run(&["export", "a.rkv"]).stdout);
    assert_private(&sandbox.path("out"));
    assert_private(&sandbox.path("a.rkv"));
    sandbox.ok(&["export", "a.rkv", "-o", NULL]);
    assert_eq!(sandbox.names(), ["a.rkv", "out"]);
}

#[test]
fn an_export_never_replaces_a_store() {
    let sandbox = numbered_store();
    sandbox.ok(&["init", "b.rkv"]);
    for store in ["./a.rkv", "b.rkv"] {
        assert_says(&sandbox.fails(&["export", "a.rkv", "-o", store]), &["is a store"]);
        sandbox.ok(&["verify", store]);
    }
}

#[test]
fn a_closed_pipe_is_a_quiet_success() {
    let sandbox = numbered_store();
    for command in ["export", "scan"] {
        let mut command = sandbox.command(&[command, "a.rkv"]);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
    }
}

#[cfg(target_os = "linux")] // No other system has /dev/full.
#[test]
fn a_full_disk_is_an_error() {
    let sandbox = numbered_store();
    let full = fs::File::create("/dev/full").unwrap();
    let output = sandbox.command(&["get", "a.rkv", "k0001"]).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert_says(&String::from_utf8_lossy(&output.stderr), &["standard output", "make room"]);
}
