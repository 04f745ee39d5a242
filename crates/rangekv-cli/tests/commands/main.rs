//! The commands that work on one store, through the real binary.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[path = "../../../rangekv/tests/platform/mod.rs"]
mod platform;
#[path = "../support/mod.rs"]
mod support;

mod all_or_nothing;
mod all_trees;
mod care;
mod changes;
mod clocks;
mod documents;
mod export;
mod forget;
mod formats;
mod help;
mod host;
mod import;
mod limits;
mod records;
mod repair;
mod restore;
mod schemes;
mod sled_databases;
mod terminal;

use std::collections::BTreeMap;

use support::Sandbox;

/// The live records of a store whose keys and values are all text.
fn contents(sandbox: &Sandbox, store: &str) -> BTreeMap<String, String> {
    let record = |line| {
        let record: serde_json::Value = serde_json::from_str(line).unwrap();
        let field = |name| record[name].as_str().unwrap().to_owned();
        (field("key"), field("value"))
    };
    sandbox.ok(&["export", store]).lines().map(record).collect()
}

fn map<const N: usize>(pairs: [(&str, &str); N]) -> BTreeMap<String, String> {
    pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).into()
}

/// Imports a file into a new store, and gives the store's contents and standard error.
#[track_caller]
fn import(
    name: &str,
    bytes: impl AsRef<[u8]>,
    flags: &[&str],
) -> (BTreeMap<String, String>, String) {
    let sandbox = Sandbox::new();
    sandbox.write(name, bytes);
    let run = sandbox.run(&[&["import", "a.rkv", name], flags].concat());
    assert_eq!(run.code, 0, "{}", run.stderr);
    (contents(&sandbox, "a.rkv"), run.stderr)
}

/// Requires an import to fail with a message that has all of `words`, and to leave nothing behind.
#[track_caller]
fn refused(name: &str, bytes: impl AsRef<[u8]>, flags: &[&str], words: &[&str]) {
    let sandbox = Sandbox::new();
    sandbox.write(name, bytes);
    let message = sandbox.fails(&[&["import", "a.rkv", name], flags].concat());
    assert_says(&message, words);
    assert_eq!(message.lines().count(), 1, "{message}");
    assert_eq!(sandbox.names(), [name]);
}

#[track_caller]
fn assert_says(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}
