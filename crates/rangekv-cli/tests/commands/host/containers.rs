//! The command as process 1, and with files that are mounted by themselves.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::is_permitted;
use crate::care::numbered_store;
use crate::platform::shell;
use crate::support::{BINARY, Sandbox};

fn as_process_1(sandbox: &Sandbox, args: &[&str]) -> Child {
    let mut command = Command::new("unshare");
    command.args(["-Ur", "--pid", "--kill-child", BINARY]).args(args).current_dir(sandbox.path(""));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

/// Signals the command from outside, as a container's runtime does, and gives its exit code.
fn stop(mut unshare: Child, signal: &str) -> Option<i32> {
    let id = unshare.id();
    let script = format!("kill -s {signal} $(cat /proc/{id}/task/{id}/children)");
    assert!(shell(&script).status().unwrap().success());
    let deadline = Instant::now() + Duration::from_secs(30);
    while unshare.try_wait().unwrap().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    let _ = unshare.kill();
    unshare.wait().unwrap().code()
}

#[test]
fn process_1_ends_on_a_request_to_stop_and_leaves_nothing() {
    if !is_permitted("unshare -Ur --pid --kill-child true && cat /proc/$$/task/$$/children") {
        return;
    }
    let sandbox = numbered_store();
    let before = sandbox.stat("a.rkv")["fingerprint"].clone();
    // More than a pipe holds, so that once it is written the command is under way.
    let rows = "{\"key\":\"k\",\"value\":\"v\"}\n".repeat(20_000);
    for (signal, code) in [("TERM", 143), ("INT", 130)] {
        for args in [["import", "new", "-"], ["import", "a.rkv", "-"], ["put", "a.rkv", "k"]] {
            let mut child = as_process_1(&sandbox, &args);
            child.stdin.as_mut().unwrap().write_all(rows.as_bytes()).unwrap();
            assert_eq!(stop(child, signal), Some(code), "{args:?}");
        }
        for command in ["export", "scan"] {
            let mut child = as_process_1(&sandbox, &[command, "a.rkv"]);
            child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
            assert_eq!(stop(child, signal), Some(code), "{command}");
        }
        // A command that stops in its own time still does.
        sandbox.ok(&["init", "b"]);
        let mut child = as_process_1(&sandbox, &["sync", "b", "a.rkv", "--follow", "--json"]);
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        assert_eq!(stop(child, signal), Some(0));
        std::fs::remove_file(sandbox.path("b")).unwrap();
    }
    assert_eq!(sandbox.names(), ["a.rkv"]);
    assert_eq!(sandbox.stat("a.rkv")["fingerprint"], before);
}

#[test]
fn a_file_that_is_mounted_by_itself_is_written() {
    if !is_permitted("unshare -Ur --mount mount -t tmpfs none /mnt") {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "k", "v"]);
    sandbox.ok(&["init", "b"]);
    std::fs::create_dir(sandbox.path("inside")).unwrap();
    for (folder_is, old) in [("rw", "old\n".repeat(9999)), ("ro", "old\n".into())] {
        let run = |old: &str, command: &str| {
            sandbox.write("outside", old);
            let script = format!(
                "mount -t tmpfs none inside && touch inside/file && mount -o remount,bind,{folder_is} inside \
                 && mount --bind outside inside/file && \"$0\" {command} && test \"$(ls -A inside)\" = file"
            );
            let mut command = Command::new("unshare");
            command.args(["-Ur", "--mount", "sh", "-c", &script, BINARY]);
            let output = command.current_dir(sandbox.path("")).output().unwrap();
            assert!(output.status.success(), "{script}: {output:?}");
            String::from_utf8_lossy(&sandbox.read("outside")).into_owned()
        };
        assert_eq!(run(&old, "export a -o inside/file"), sandbox.ok(&["export", "a"]));
        let metrics = run(&old, "sync b a --metrics-file inside/file");
        assert!(metrics.starts_with("# HELP") && !metrics.contains("old\n"), "{metrics}");
        sandbox.write("rows.csv", "key,value\nk,v\n");
        run("", "import inside/file rows.csv");
        assert_eq!(sandbox.ok(&["get", "outside", "k"]), "v");
    }
}
