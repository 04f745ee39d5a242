//! The secret of an archive, and the key of a store that syncs with one.

use std::fs;

use super::Shell;

const SECRET: &str = "--secret-file key";
const LINES: [&str; 8] = [
    "sync a ARCHIVE",
    "sync new ARCHIVE",
    "diff a ARCHIVE",
    "restore new ARCHIVE",
    "archive list ARCHIVE",
    "archive verify ARCHIVE",
    "archive prune ARCHIVE --before 0s",
    "archive give-up ARCHIVE",
];

fn with_secret() -> Shell {
    let shell = Shell::new();
    shell.ok(&format!(
        "keygen key; archive init ARCHIVE {SECRET}; \
         put a planted-key planted-value --tree planted-tree; sync a ARCHIVE {SECRET} --no-compress"
    ));
    shell
}

fn shows_planted(bytes: &[u8]) -> bool {
    // The second is the same in hexadecimal, as a file's name might have it.
    ["planted", "706c616e746564"]
        .iter()
        .any(|it| memchr::memmem::find(bytes, it.as_bytes()).is_some())
}

#[test]
fn a_missing_or_wrong_secret_is_named_and_changes_nothing() {
    let shell = with_secret();
    shell.ok("keygen other; put a k v");
    let (files, names) = (shell.files(), shell.names());
    for line in LINES {
        shell.fails(line, &["secret"]);
        shell.fails(&format!("{line} --secret-file other"), &["secret"]);
    }
    shell.fails("archive init ARCHIVE --secret-file other", &["already"]);
    shell.fails("sync a ARCHIVE --repair --secret-file other", &["secret"]);
    assert!(shell.files() == files && shell.names() == names);
}

#[test]
fn a_needless_secret_is_refused_so_that_nothing_is_sent_in_the_clear() {
    let shell = Shell::with_archive("keygen key; put a k v");
    let files = shell.files();
    LINES.iter().for_each(|line| shell.fails(&format!("{line} {SECRET}"), &["secret"]));
    assert!(shell.files() == files && !shell.path("new").exists());
}

#[test]
fn no_file_or_name_shows_a_key_a_value_or_a_tree() {
    let plain =
        Shell::with_archive("put a planted-key planted-value; sync a ARCHIVE --no-compress");
    assert!(plain.files().values().any(|bytes| shows_planted(bytes)));

    let shell = with_secret();
    let mut files = shell.files();
    shell.ok(&format!("put a planted-2 v; del a planted-2; sync a ARCHIVE {SECRET} --no-compress"));
    files.extend(shell.files());
    shell.ok(&format!("archive prune ARCHIVE --before 0s {SECRET}; sync b ARCHIVE {SECRET}"));
    for (name, bytes) in files.into_iter().chain(shell.files()) {
        assert!(!shows_planted(name.as_bytes()) && !shows_planted(&bytes), "{name}");
    }
    assert_eq!(shell.ok("get b planted-key --tree planted-tree"), "planted-value");
}

#[test]
fn an_archive_that_has_gone_back_is_noticed() {
    let shell = with_secret();
    let old = shell.files();
    shell.ok(&format!("put a k v; sync a ARCHIVE {SECRET}"));
    for name in shell.files().into_keys().filter(|name| !old.contains_key(name)) {
        fs::remove_file(shell.path("archive").join(name)).unwrap();
    }
    shell.write("archive/latest", &old["latest"]);
    shell.fails(&format!("sync a ARCHIVE {SECRET}"), &["gone back", "--repair"]);
    assert_eq!(shell.moved(&format!("sync a ARCHIVE {SECRET} --repair")), [1, 0]);
    assert_eq!(shell.moved(&format!("sync a ARCHIVE {SECRET}")), [0, 0]);
}

#[test]
fn an_encrypted_store_syncs_and_is_filled_with_its_own_key() {
    let (shell, key) = (with_secret(), "--encryption-key-file store.key");
    shell.ok("keygen store.key");
    for (command, store) in [("sync", "b"), ("restore", "c")] {
        shell.ok(&format!("{command} {store} ARCHIVE {SECRET} {key}"));
        assert!(!shows_planted(&shell.read(store)));
        shell.fails(&format!("{command} {store} ARCHIVE {SECRET}"), &["encrypted"]);
    }
    shell.ok(&format!("put b k v {key}; sync b ARCHIVE {SECRET} {key}"));
    assert_eq!(shell.moved(&format!("sync a ARCHIVE {SECRET}")), [0, 1]);
    shell.ok(&format!("put c planted-key wrong --tree planted-tree {key}"));
    shell.ok(&format!("restore c ARCHIVE {SECRET} {key}"));
    shell.ok(&format!("diff c a --values-only {key}"));
    for command in ["sync", "restore"] {
        let line = format!("{command} a ARCHIVE {SECRET} --peer-encryption-key-file store.key");
        shell.fails(&line, &["--peer-encryption-key-file is for"]);
    }
}
