//! Linux and macOS.

use std::os::unix::fs::PermissionsExt;
pub use std::os::unix::fs::symlink;
pub use std::os::unix::net::UnixStream as Socket;
use std::path::Path;
use std::process::{Child, Command};

/// A device that is always empty.
pub const NULL: &str = "/dev/null";

/// A script that says nothing for a minute.
pub const SLEEP: &str = "exec sleep 60";

pub fn socket_pair() -> (Socket, Socket) {
    Socket::pair().unwrap()
}

pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

/// Sends the signal of this name, such as `TERM`.
pub fn signal(child: &mut Child, name: &str) {
    assert!(shell(&format!("kill -s {name} {}", child.id())).status().unwrap().success());
}

#[track_caller]
pub fn assert_private(path: &Path) {
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

/// A script that fails as `ssh` does the first time, and then runs `script`.
pub fn failing_once(script: &str) -> String {
    format!("mkdir tried && exit 255 || {script}")
}

/// Takes its name from a file that a process has open.
pub fn remove_open(path: &Path) {
    std::fs::remove_file(path).unwrap();
}

/// Puts `from` in the place of a file that a process has open.
pub fn replace_open(from: &Path, to: &Path) {
    std::fs::rename(from, to).unwrap();
}
