//! `ssh://` peers, through a stand-in for `ssh` that hands its last argument to a shell as `sshd`
//! does.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Output};

use crate::support::{BINARY, Sandbox};

const SSH: &str = r#"#!/bin/sh
printf '%s\n' "$@" > arguments
for last; do :; done
exec sh -c "$last"
"#;

fn with_ssh() -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("bin")).unwrap();
    // A script that this process wrote could still be open in another test's child, and so not run.
    sandbox.write("bin/ssh.txt", SSH);
    let mut install = Command::new("install");
    assert!(
        install
            .args(["ssh.txt", "ssh"])
            .current_dir(sandbox.path("bin"))
            .status()
            .unwrap()
            .success()
    );
    symlink(BINARY, sandbox.path("bin/rangekv")).unwrap();
    sandbox
}

fn sync(sandbox: &Sandbox, peer: &str, flags: &[&str]) -> Output {
    let path = format!("{}:{}", sandbox.path("bin").display(), std::env::var("PATH").unwrap());
    sandbox.command(&["sync", "a", peer]).args(flags).env("PATH", path).output().unwrap()
}

#[test]
fn an_awkward_path_reaches_the_store_and_runs_nothing() {
    let sandbox = with_ssh();
    let name = "-x it's $(touch ran); `touch ran` \\\"*!.rkv";
    sandbox.ok(&["put", &format!("./{name}"), "key", "value"]);
    let output = sync(&sandbox, &format!("ssh://me@localhost:2222/~/{name}"), &[]);
    assert!(output.status.success(), "{output:?}");
    assert_eq!(sandbox.ok(&["get", "a", "key"]), "value");
    let arguments = String::from_utf8(sandbox.read("arguments")).unwrap();
    let (settings, rest) = arguments.split_once("-T\n").unwrap();
    assert!(settings.lines().count() == 7 && settings.contains("-oRemoteCommand=none\n"));
    assert!(rest.starts_with("-p\n2222\n--\nme@localhost\nrangekv serve "));
    assert_eq!(sandbox.names(), [name, "a", "arguments", "bin"]);
}

#[test]
fn a_host_that_looks_like_an_option_never_reaches_ssh() {
    let sandbox = with_ssh();
    assert_eq!(sync(&sandbox, "ssh://-oProxyCommand=true/a", &[]).status.code(), Some(2));
    assert_eq!(sandbox.names(), ["bin"]);
}

#[test]
fn the_time_out_reaches_the_far_end() {
    let sandbox = with_ssh();
    sandbox.ok(&["put", "b", "key", "value"]);
    for (flags, end) in [
        (&[][..], "--stdio\n"),
        (&["--timeout", "5m"], "--stdio --timeout 300\n"),
        (&["--timeout", "20.5"], "--stdio --timeout 20500ms\n"),
    ] {
        assert!(sync(&sandbox, "ssh://localhost/~/b", flags).status.success());
        assert!(sandbox.read("arguments").ends_with(end.as_bytes()), "{flags:?}");
    }
}
