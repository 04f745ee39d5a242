//! Root's jobs on a user's files, and that user's on root's.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;

use super::is_permitted;
use crate::assert_says;
use crate::support::{BINARY, Sandbox};

const BECOME_USER: &str = "setpriv --reuid 1234 --regid 1234 --clear-groups true";

fn set_mode(sandbox: &Sandbox, name: &str, mode: u32) {
    fs::set_permissions(sandbox.path(name), Permissions::from_mode(mode)).unwrap();
}

/// Gives the exit code and standard error.
fn as_user(sandbox: &Sandbox, command: &str) -> (Option<i32>, String) {
    // The user may not be able to reach the folder where it was built.
    if !sandbox.path("rangekv").exists() {
        fs::copy(BINARY, sandbox.path("rangekv")).unwrap();
    }
    let mut user = Command::new("setpriv");
    user.args(["--reuid", "1234", "--regid", "1234", "--clear-groups", "sh", "-c"]);
    // Another test's child may hold the fresh copy open for a moment.
    user.arg(format!(
        "for try in 1 2 3 4 5; do ./rangekv -V 2>&- && break; sleep 1; done; ./rangekv {command}"
    ));
    let output = user.current_dir(sandbox.path("")).output().unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_file_that_root_replaces_or_fills_keeps_its_owner_and_mode() {
    if !is_permitted(BECOME_USER) {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "k", "v"]);
    sandbox.write("rows.csv", "key,value\nk,v\n");
    for (name, command) in [
        ("export", "export a -o export"),
        ("metrics", "sync b a --metrics-file metrics"),
        ("imported", "import imported rows.csv"),
        ("synced", "sync synced a"),
        ("synced", "compact synced"),
    ] {
        let path = sandbox.path(name);
        fs::File::options().create(true).append(true).open(&path).unwrap();
        chown(&path, Some(1234), Some(5678)).unwrap();
        set_mode(&sandbox, name, 0o640);
        sandbox.ok(&command.split(' ').collect::<Vec<_>>());
        let found = path.metadata().unwrap();
        assert_eq!((found.uid(), found.gid(), found.mode() & 0o777), (1234, 5678, 0o640), "{name}");
        assert!(found.len() > 0);
    }
}

#[test]
fn a_user_is_told_which_permission_is_lacking() {
    if !is_permitted(BECOME_USER) {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "roots", "k", "v"]);
    sandbox.ok(&["init", "shared"]);
    sandbox.write("empty", "");
    sandbox.write("rows.csv", "key,value\nk,v\n");
    sandbox.write("out", "");
    let modes =
        [("", 0o755), ("shared", 0o666), ("out", 0o666), ("empty", 0o644), ("rows.csv", 0o644)];
    modes.iter().for_each(|(name, mode)| set_mode(&sandbox, name, *mode));
    let refused = |command, mode| {
        let (code, message) = as_user(&sandbox, command);
        assert_eq!(code, Some(2), "{command}: {message}");
        assert_says(&message, &["ermission", "owner 0", mode, "user 1234"]);
    };
    refused("get roots k", "mode 600");
    refused("export shared -o out", "mode 755");
    refused("put new k v", "mode 755");
    refused("put empty k v", "mode 644");
    set_mode(&sandbox, "roots", 0o644);
    for command in [
        "put roots k w",
        "import roots rows.csv",
        "compact roots",
        "sync roots shared",
        "sync roots shared --follow",
        "sync shared roots",
    ] {
        refused(command, "mode 644");
    }
    let (_, message) = as_user(&sandbox, "sync shared 'exec:./rangekv serve roots --stdio'");
    assert_says(&message, &["permission to write"]);
    for command in ["sync roots shared --push", "sync shared roots --pull"] {
        assert_eq!(as_user(&sandbox, command), (Some(0), String::new()));
    }
    set_mode(&sandbox, "", 0o777);
    let (code, warning) = as_user(&sandbox, "export shared -o out");
    assert!(code == Some(0) && warning.contains("another owner"), "{warning}");
}
