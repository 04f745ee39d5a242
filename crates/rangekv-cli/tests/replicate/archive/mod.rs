//! Archives in a folder, as a peer, to restore from and to care for. `tests/proxy` has the real servers.

mod care;
mod damage;
mod following;
mod hosts;
mod missing;
mod processes;
mod restore;
mod secrets;
mod sync;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;

use serde_json::Value;

use crate::fixtures::{contents, json};
use crate::support::{Run, Sandbox, json_lines};

/// A sandbox whose commands are written as lines. The word `ARCHIVE` stands for its folder `archive`.
struct Shell(Sandbox);

impl Deref for Shell {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.0
    }
}

impl Shell {
    fn new() -> Self {
        Self(Sandbox::new())
    }

    /// Makes the archive, and then runs `script`.
    #[track_caller]
    fn with_archive(script: &str) -> Self {
        let shell = Self::new();
        shell.ok("archive init ARCHIVE");
        shell.ok(script);
        shell
    }

    fn run(&self, line: &str) -> Run {
        self.0.run(&words(line))
    }

    /// Runs commands that semicolons separate. Each must exit 0. Gives their standard output.
    #[track_caller]
    fn ok(&self, script: &str) -> String {
        let mut output = String::new();
        for line in script.split_terminator(';') {
            output += &self.0.ok(&words(line));
        }
        output
    }

    /// Requires exit 2, with an error that has each of `parts`.
    #[track_caller]
    fn fails(&self, line: &str, parts: &[&str]) {
        let error = self.0.fails(&words(line));
        assert!(parts.iter().all(|part| error.contains(part)), "{line}: {parts:?}: {error}");
    }

    #[track_caller]
    fn json(&self, line: &str, code: i32) -> Value {
        let (found, object) = json(self, &words(line));
        assert_eq!(found, code, "{line}: {object}");
        object
    }

    /// The records that a sync sends and receives.
    #[track_caller]
    fn moved(&self, line: &str) -> [u64; 2] {
        let report = self.json(line, 0);
        ["sent", "received"].map(|field| report[field].as_u64().unwrap())
    }

    /// What a newcomer gets from the archive.
    #[track_caller]
    fn archived(&self) -> String {
        self.ok("sync newcomer ARCHIVE --pull");
        let found = contents(self, "newcomer");
        fs::remove_file(self.path("newcomer")).unwrap();
        found
    }

    /// The times that `archive list` shows.
    fn times(&self) -> Vec<String> {
        let states = json_lines(self.ok("archive list ARCHIVE --json"));
        states.iter().map(|state| state["time"].as_str().unwrap().into()).collect()
    }

    /// The archive's files, by their names within it.
    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let mut files = BTreeMap::new();
        for folder in ["", "manifests/", "packs/"] {
            for entry in fs::read_dir(self.path("archive").join(folder)).unwrap() {
                let entry = entry.unwrap();
                if let Ok(bytes) = fs::read(entry.path()) {
                    files.insert(format!("{folder}{}", entry.file_name().display()), bytes);
                }
            }
        }
        files
    }

    /// Runs `script`, and names a file that it has added to this folder of the archive.
    #[track_caller]
    fn added_to(&self, folder: &str, script: &str) -> String {
        let before = self.files();
        self.ok(script);
        let is_new = |name: &String| name.starts_with(folder) && !before.contains_key(name);
        self.files().into_keys().find(is_new).unwrap()
    }
}

fn words(line: &str) -> Vec<&str> {
    let word = |word| if word == "ARCHIVE" { "dir://archive" } else { word };
    line.split_whitespace().map(word).collect()
}
