//! Follows each guide from top to bottom, in an empty folder, with the real binary.

use std::{fs, thread};

use crate::page::Page;
use crate::script::{Step, steps};
use crate::terminal::Terminal;

#[test]
fn every_guide_does_what_it_shows() {
    let guides = Page::all_in("docs/guides");
    assert!(!guides.is_empty());
    let faults: Vec<_> = thread::scope(|scope| {
        let runs: Vec<_> = guides.iter().map(|guide| scope.spawn(|| follow(guide))).collect();
        runs.into_iter().filter_map(|run| run.join().unwrap().err()).collect()
    });
    assert!(faults.is_empty(), "\n{}", faults.join("\n\n"));
}

#[test]
fn a_guide_that_is_wrong_or_untested_fails() {
    let put = "```console\n$ rangekv put a.rkv key value\n";
    let serve =
        "$ rangekv keygen k\n…\n$ rangekv serve a.rkv --listen 127.0.0.1:7400 --secret-file k";
    for (text, fault) in [
        (format!("{put}$ rangekv get a.rkv key\nother\n```"), ":3: `rangekv get a.rkv key`"),
        (format!("{put}$ rangekv get a.rkv key\n```"), "but it printed:\nvalue"),
        (format!("{put}$ rangekv get a.rkv key\nv…x\n```"), "but it printed:\nvalue"),
        (format!("{put}$ rangekv get a.rkv missing\n…\n```"), "should exit 0"),
        (format!("{put}$ rangekv get a.rkv key  # exits 1\nvalue\n```"), "should exit 1"),
        (format!("{put}$ echo tcp://127.0.0.1:1\n```"), "no address but"),
        (format!("{put}$ echo ws://127.0.0.1:1\n```"), "no address but"),
        (format!("{put}$ echo dir:///archive\n```"), "no address but"),
        (format!("{put}$ echo dir://../archive\n```"), "no address but"),
        (format!("{put}$ echo s3://bucket\n```"), "no address but"),
        (format!("{put}$ echo --metrics-listen 127.0.0.1:1\n```"), "no address but"),
        (format!("{put}$ echo tcp://127.0.0.1:7400\n```"), "no server"),
        (format!("{put}{serve} &\n```"), "job %1 is never stopped"),
        (format!("{put}```\n```sh\nrangekv stat a.rkv\n```"), ":4: a block must be"),
        ("```rust\n// From README.md\nnot in it\n```".into(), "README.md lacks"),
        ("```sh\n# Not run: why.\nrangekv stat a.rkv\n```".into(), "command that is run"),
    ] {
        let found = follow(&Page::parse("example.md", &text)).unwrap_err();
        assert!(found.contains(fault), "{text}\ngave {found}");
    }
}

/// Stops at the first step that departs from the page, since the later ones build on it.
fn follow(guide: &Page) -> Result<(), String> {
    let mut terminal = Terminal::new();
    for step in steps(guide)? {
        match step {
            Step::Save { name, text } => fs::write(terminal.folder().join(name), text).unwrap(),
            Step::Run(command) => terminal
                .run(&command)
                .map_err(|what| guide.fault(command.line, format!("`{}`: {what}", command.text)))?,
        }
    }
    terminal.close().map_err(|what| guide.fault(1, what))
}
