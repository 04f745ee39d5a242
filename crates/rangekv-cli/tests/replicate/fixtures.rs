//! Stores and servers for the tests.

use std::io::{BufRead, BufReader, Lines, Read};
use std::process::{Child, ChildStderr, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::{BINARY, Sandbox};

/// Stores `a` and `b` that differ in each of the four ways, and agree on the key `same`.
pub fn drifted() -> Sandbox {
    let sandbox = Sandbox::new();
    for (store, key, value, at) in [
        ("a", "same", "0", "1"),
        ("b", "same", "0", "1"),
        ("a", "mine", "1", "1"),
        ("b", "theirs", "2", "1"),
        ("a", "changed", "new", "2"),
        ("b", "changed", "old", "1"),
        ("a", "touched", "3", "1"),
        ("b", "touched", "3", "2"),
    ] {
        sandbox.ok(&["put", store, key, value, "--at", at]);
    }
    sandbox
}

/// Fills `store` with records of about a kilobyte.
pub fn fill(sandbox: &Sandbox, store: &str, records: u32) {
    let store = rangekv::Store::open(sandbox.path(store)).unwrap();
    let mut txn = store.write().unwrap();
    (0..records)
        .for_each(|number| txn.insert(format!("{number:08}"), format!("{number:01000}")).unwrap());
    txn.commit().unwrap();
}

/// The default tree, as `key=value` words.
pub fn contents(sandbox: &Sandbox, store: &str) -> String {
    let word = |line: &str| {
        let record: Value = serde_json::from_str(line).unwrap();
        format!("{}={}", record["key"].as_str().unwrap(), record["value"].as_str().unwrap())
    };
    sandbox.ok(&["export", store]).lines().map(word).collect::<Vec<_>>().join(" ")
}

pub fn exec_peer(store: &str) -> String {
    format!("exec:\"{BINARY}\" serve {store} --stdio")
}

/// The exit code and the JSON of a command.
pub fn json(sandbox: &Sandbox, args: &[&str]) -> (i32, Value) {
    let run = sandbox.run(&[args, &["--json"]].concat());
    (run.code, serde_json::from_slice(&run.stdout).expect(&run.stderr))
}

/// A command in the background, which is killed if the test ends first.
pub struct Running {
    child: Child,
    stderr: BufReader<ChildStderr>,
}

impl Running {
    pub fn start(sandbox: &Sandbox, args: &[&str]) -> Self {
        let mut child =
            sandbox.command(args).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        Self { stderr: BufReader::new(child.stderr.take().unwrap()), child }
    }

    /// Serves `store` with the secret in `key`, and gives the PEER that reaches it.
    pub fn serve(sandbox: &Sandbox, store: &str, flags: &[&str]) -> (Self, String) {
        sandbox.ok(&["keygen", "key"]);
        Self::listen(sandbox, store, &[&["--secret-file", "key"], flags].concat())
    }

    /// [`Running::serve`], with `flags` that say who the clients are.
    pub fn listen(sandbox: &Sandbox, store: &str, flags: &[&str]) -> (Self, String) {
        let args = ["serve", store, "--listen", "127.0.0.1:0"];
        let mut server = Self::start(sandbox, &[&args, flags].concat());
        let line = server.next_line();
        let peer = format!("tcp://{}", line.strip_prefix("listening on ").expect(&line).trim());
        (server, peer)
    }

    /// Waits for a line of standard error.
    pub fn next_line(&mut self) -> String {
        let mut line = String::new();
        self.stderr.read_line(&mut line).unwrap();
        line
    }

    pub fn signal(&mut self, signal: &str) {
        crate::platform::signal(&mut self.child, signal);
    }

    /// Sends `signal`, and gives the exit code and the rest of standard error.
    pub fn stop(mut self, signal: &str) -> (Option<i32>, String) {
        self.signal(signal);
        let mut stderr = String::new();
        self.stderr.read_to_string(&mut stderr).unwrap();
        (self.child.wait().unwrap().code(), stderr)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A follower in the background, which is killed if the test ends first.
pub struct Following(pub Child, pub Lines<BufReader<ChildStdout>>);

impl Following {
    pub fn start(sandbox: &Sandbox, args: &[&str]) -> Self {
        Self::spawn(sandbox.command(&[&["sync", "--follow", "--json"], args].concat()))
    }

    pub fn spawn(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    /// The lines up to the first with this state.
    pub fn until(&mut self, state: &str) -> Vec<Value> {
        let mut lines: Vec<Value> = Vec::new();
        while lines.last().is_none_or(|line| line["state"] != state) {
            lines.push(serde_json::from_str(&self.1.next().expect(state).unwrap()).unwrap());
        }
        lines
    }

    /// Gives the exit code and standard error.
    pub fn end(mut self) -> (Option<i32>, String) {
        let mut stderr = String::new();
        self.0.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        (self.0.wait().unwrap().code(), stderr)
    }

    pub fn stop(mut self) -> (Option<i32>, String) {
        crate::platform::signal(&mut self.0, "TERM");
        self.end()
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[track_caller]
pub fn eventually(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(20));
    }
}
