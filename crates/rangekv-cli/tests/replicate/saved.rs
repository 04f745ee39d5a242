//! The file of `--save-replaced` over many nights.

use std::fs;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::fixtures::{Running, contents};
use crate::platform::assert_private;
use crate::support::Sandbox;

#[test]
fn a_follower_goes_on_saving_after_its_file_is_rotated_deleted_or_emptied() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "hub", "k", "0"]);
    sandbox.ok(&["sync", "a", "hub"]);
    // An empty file that only its owner may read.
    sandbox.ok(&["keygen", "saved"]);
    sandbox.write("saved", "");
    let _follower =
        Running::start(&sandbox, &["sync", "a", "hub", "--follow", "--save-replaced", "saved"]);
    let saved = sandbox.path("saved");
    let rotate = || fs::rename(&saved, sandbox.path("saved.1")).unwrap();
    let steps: [&dyn Fn(); 5] = [
        &|| {},
        &rotate,
        &|| fs::remove_file(&saved).unwrap(),
        &|| sandbox.write("saved", ""),
        &|| {
            rotate();
            sandbox.write("saved", "");
        },
    ];
    for (old, step) in steps.into_iter().enumerate() {
        step();
        sandbox.ok(&["put", "hub", "k", &(old + 1).to_string()]);
        let deadline = Instant::now() + Duration::from_secs(60);
        while contents(&sandbox, "a") == format!("k={old}") {
            assert!(Instant::now() < deadline);
            std::thread::sleep(Duration::from_millis(10));
        }
        let line: serde_json::Value = serde_json::from_slice(&sandbox.read("saved")).unwrap();
        assert_eq!(line["value"], old.to_string());
        if old < 4 {
            assert_private(&saved);
        }
    }
}

#[test]
fn one_nights_delete_can_be_undone_by_its_time() {
    let sandbox = Sandbox::new();
    let keys = ["first", "second", "third"];
    keys.iter().for_each(|key| drop(sandbox.ok(&["put", "hub", key, "v"])));
    sandbox.ok(&["sync", "a", "hub"]);
    let evenings = keys.map(|key| {
        let evening = UNIX_EPOCH.elapsed().unwrap().as_micros().to_string();
        sandbox.ok(&["del", "hub", key]);
        sandbox.ok(&["sync", "a", "hub", "--save-replaced", "saved"]);
        evening
    });
    let night = ["--replaced-since", &evenings[1], "--replaced-before", &evenings[2]];
    sandbox.ok(&[&["import", "a", "saved", "--restore"], &night[..]].concat());
    sandbox.ok(&["sync", "a", "hub"]);
    assert_eq!(contents(&sandbox, "hub"), "second=v");
}
