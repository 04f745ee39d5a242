//! Replicas that hold only some of the keys.

mod granted;
mod hints;
mod prefixes;
mod purges;

use serde_json::Value;

use crate::support::{Run, Sandbox};

/// A sandbox whose commands are written as one line, with no space inside an argument.
struct Shell(Sandbox);

impl Shell {
    /// Runs each of `lines`, which must succeed.
    #[track_caller]
    fn after(lines: &[&str]) -> Self {
        let shell = Self(Sandbox::new());
        shell.all(lines);
        shell
    }

    #[track_caller]
    fn all(&self, lines: &[&str]) {
        for line in lines {
            self.exits(0, line);
        }
    }

    #[track_caller]
    fn exits(&self, code: i32, line: &str) -> Run {
        let run = self.0.run(&words(line));
        assert_eq!(run.code, code, "{line}: {}", run.stderr);
        run
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        self.0.ok(&words(line))
    }

    #[track_caller]
    fn json(&self, code: i32, line: &str) -> Value {
        serde_json::from_slice(&self.exits(code, &format!("{line} --json")).stdout).unwrap()
    }

    /// The live keys of the default tree.
    #[track_caller]
    fn keys(&self, store: &str) -> String {
        self.ok(&format!("scan {store} --keys-only")).trim_end().replace('\n', " ")
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}
