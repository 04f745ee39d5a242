//! Versions given by `--at` or taken from the data.

use crate::support::Sandbox;
use crate::{assert_says, contents, import, map, refused};

const FROM_DATA: &[&str] = &["--key", "id", "--value", "v", "--version-field", "at"];

fn version_of(time: &str, flags: &[&str]) -> u64 {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", format!("id,v,at\na,x,{time}\n"));
    sandbox.ok(&[&["import", "a.rkv", "t.csv"], FROM_DATA, flags].concat());
    let line = sandbox.ok(&["export", "a.rkv", "--with-versions"]);
    serde_json::from_str::<serde_json::Value>(&line).unwrap()["version"].as_u64().unwrap()
}

#[test]
fn spellings_of_one_instant() {
    for (time, flags) in [
        ("1709287200500000", &[][..]),
        ("2024-03-01T10:00:00.5Z", &[]),
        ("2024-03-01 15:30:00.500+05:30", &["--utc-offset", "Z"]),
        ("2024-03-01 05:00:00.5", &["--utc-offset", "-05:00"]),
        ("1709287200.5", &["--version-unit", "s"]),
        ("1709287200500", &["--version-unit", "ms"]),
    ] {
        assert_eq!(version_of(time, flags), 1_709_287_200_500_000, "{time}");
    }
}

#[test]
fn doubtful_times_name_the_flag_that_settles_them() {
    let table = |time| format!("id,v,at\na,x,{time}\n");
    refused("t.csv", table("2024-03-01 10:00"), FROM_DATA, &["line 2", "--utc-offset"]);
    for time in ["01/02/2024", "30d", "", "-1", "1.7E+15"] {
        refused("t.csv", table(time), FROM_DATA, &["line 2", "RFC 3339"]);
    }
    assert_says(&import("t.csv", table("1709287200"), FROM_DATA).1, &["--version-unit"]);
    assert_says(&import("t.csv", table("2999-01-01T00:00:00Z"), FROM_DATA).1, &["future"]);
}

#[test]
fn two_loads_at_one_time_are_equal_whatever_the_format() {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", "Name;ID\r\nAnn;1\r\nBob;2\r\n");
    sandbox.write("t.jsonl", "{\"id\":\"2\",\"name\":\"Bob\"}\n{\"id\":\"1\",\"name\":\"Ann\"}\n");
    let load = |store, file, at| {
        sandbox.ok(&["import", store, file, "--key", "id", "--at", at]);
        sandbox.stat(store)["fingerprint"].clone()
    };
    assert_eq!(load("a.rkv", "t.csv", "5"), load("b.rkv", "t.jsonl", "5"));
    assert_ne!(load("a.rkv", "t.csv", "5"), load("c.rkv", "t.csv", "6"));
}

#[test]
fn a_row_replaces_only_a_stored_record_that_it_beats() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "new", "stored", "--at", "50"]);
    sandbox.ok(&["put", "a.rkv", "old", "stored", "--at", "10"]);
    sandbox.write("t.csv", "id,v,at\nnew,row,20\nold,row,20\ntwice,first,90\ntwice,last,30\n");
    let run = sandbox.run(&[&["import", "a.rkv", "t.csv"], FROM_DATA].concat());
    assert_says(&run.stderr, &["1 row changed nothing"]);
    assert_eq!(
        contents(&sandbox, "a.rkv"),
        map([("new", "stored"), ("old", "row"), ("twice", "last")])
    );
}

#[test]
fn writes_older_than_the_horizon_get_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["del", "a.rkv", "gone", "--at", "30"]);
    sandbox.ok(&["purge", "a.rkv", "--before", "50"]);
    sandbox.write("t.csv", "id,v,at\ngone,x,20\nfresh,x,50\n");
    let run = sandbox.run(&[&["import", "a.rkv", "t.csv"], FROM_DATA].concat());
    assert_says(&run.stderr, &["1 row had", "horizon", "late"]);
    assert_says(&sandbox.run(&["put", "a.rkv", "k", "v", "--at", "49"]).stderr, &["horizon"]);
    assert_eq!(sandbox.run(&["put", "a.rkv", "k", "v", "--at", "50"]).stderr, "");
}
