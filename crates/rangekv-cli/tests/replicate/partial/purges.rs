//! Purges on a hub and on its devices, and what `purge` and `stat` say of them.

use rangekv::{Store, Version};
use serde_json::json;

use super::Shell;
use crate::fixtures::Running;

/// The device syncs `a/`, and has a tombstone inside that prefix and one outside.
fn hub_and_device(format: u32) -> Shell {
    Shell::after(&[
        &format!("init device --format {format}"),
        "put hub a/1 v --at 90d",
        "put hub b/1 v --at 90d",
        "put hub b/3 v --at 90d",
        "del hub a/2 --at 60d",
        "sync device hub --prefix a/",
        "del device z/1 --at 60d",
    ])
}

#[test]
fn a_device_is_equal_in_one_round_trip_once_the_hub_has_purged() {
    let shell = Shell::after(&["put hub a/live v --at 90d", "put hub b/live v --at 90d"]);
    let hub = Store::open(shell.0.path("hub")).unwrap();
    let mut txn = hub.write().unwrap();
    for number in 0..100_000 {
        txn.remove_at(format!("a/{number:08}"), Version::from_micros(1 << 50)).unwrap();
    }
    txn.commit().unwrap();
    let (_server, peer) = Running::serve(&shell.0, "hub", &[]);
    let job = format!("device {peer} --secret-file key --prefix a/");
    assert_eq!(shell.json(0, &format!("sync {job}"))["received"], 100_001);
    assert_eq!(shell.json(0, "purge hub --before 30d")["dropped"], 100_000);

    let [first, idle] = [(); 2].map(|()| shell.json(0, &format!("sync {job}")));
    let cost = |report: &serde_json::Value| {
        ["bytes_sent", "bytes_received", "round_trips"].map(|it| report[it].as_u64().unwrap())
    };
    println!("out, in and round trips: {:?}, and then {:?}", cost(&first), cost(&idle));
    let [sent, received, round_trips] = cost(&idle);
    assert!(round_trips == 1 && sent + received < 1000, "{idle}");
    shell.ok(&format!("diff {job}"));
    assert_eq!(shell.0.stat("device")["tombstones"], 0);
}

#[test]
fn older_records_arrive_when_a_purged_device_widens() {
    for late in ["", " --late drop"] {
        let shell = hub_and_device(3);
        shell.all(&["purge hub --before 30d", "sync device hub --prefix a/"]);
        shell.ok("purge device --before 20d");
        let run = shell.exits(0, &format!("sync device hub --prefix a/ --prefix b/{late}"));
        assert_eq!(run.stderr, "");
        assert_eq!([shell.keys("device"), shell.keys("hub")], ["a/1 b/1 b/3"; 2]);
    }
}

#[test]
fn purge_and_stat_tell_of_weak_horizons() {
    let shell = hub_and_device(3);
    let said = shell.ok("purge device --before 30d");
    assert!(said.starts_with("purged 2 tombstones") && said.contains("\n1 of them lay"), "{said}");
    shell.ok("del device y/1 --at 25d");
    let report = shell.json(0, "purge device --before 20d");
    assert_eq!([&report["dropped"], &report["dropped_weakly"], &report["kept"]], [1, 1, 0]);

    let (all, own) = (shell.json(0, "stat device"), shell.json(0, "stat device --prefix a/"));
    assert_eq!((&all["horizon"], &own["horizon"]), (&json!(null), &report["before"]));
    assert_eq!((&own["range_count"], &own["ranges"][0]["from"]), (&json!(1), &json!("a/")));
    let weak = &shell.json(0, "stat device --prefix y/1")["ranges"][0];
    assert_eq!((&weak["fill"], &weak["weak_horizon"]), (&json!("left_out"), &report["before"]));
    let text = shell.ok("stat device");
    assert!(text.contains("keys from the start up to \"a/\": left out\n"), "{text}");
    assert!(text.contains("left out, weak horizon 2"), "{text}");
    assert!(!shell.ok("stat hub").contains("range"));
}

#[test]
fn purge_says_what_it_keeps() {
    let shell = Shell::after(&["put s a/1 v", "evict s --prefix a/", "del s a/1 --at 60d"]);
    let run = shell.exits(0, "purge s --before 30d --all-trees");
    assert!(String::from_utf8(run.stdout).unwrap().contains("kept 1 old tombstone in ranges"));
    assert!(
        run.stderr.contains("until a pull") && !run.stderr.contains("assume"),
        "{}",
        run.stderr
    );
    assert_eq!(shell.json(0, "purge s --before 30d")["kept"], 1);
}

#[test]
fn assume_whole_gives_a_horizon_to_just_its_scope() {
    let shell = hub_and_device(3);
    let before = shell.ok("stat device --json");
    for refused in ["--prefix z/", "--assume-whole --prefix="] {
        shell.exits(2, &format!("purge device --before 30d {refused}"));
    }
    shell.exits(2, "purge device --before 2999-01-01T00:00:00Z --assume-whole");
    assert_eq!(shell.ok("stat device --json"), before);

    let report = shell.json(0, "purge device --before 30d --assume-whole --prefix z/ --all-trees");
    assert_eq!([&report["dropped"], &report["dropped_weakly"]], [2, 0]);
    assert_eq!(shell.json(0, "stat device --prefix z/")["horizon"], report["before"]);
    assert_eq!(shell.json(0, "stat device --prefix b/")["horizon"], json!(null));
}

#[test]
fn writes_are_late_by_the_horizon_at_their_own_keys() {
    let shell = hub_and_device(3);
    shell.ok("purge device --before 30d");
    assert!(shell.exits(0, "put device a/5 v --at 50d").stderr.contains("horizon"));
    assert_eq!(shell.exits(0, "put device b/5 v --at 50d").stderr, "");
    shell.0.write("rows.csv", "key,value\na/6,v\nb/6,v\n");
    assert_eq!(shell.json(0, "import device rows.csv --key key --at 50d")["late"], 1);
}

#[test]
fn stat_lists_a_bounded_number_of_ranges() {
    let shell = Shell::after(&["put hub 000/ v"]);
    let prefixes: String = (0..60).map(|number| format!(" --prefix {number:03}/\x1b")).collect();
    shell.ok(&format!("sync device hub{prefixes}"));
    let (text, stat) = (shell.ok("stat device"), shell.0.stat("device"));
    assert_eq!(
        (&stat["range_count"], stat["ranges"].as_array().unwrap().len()),
        (&json!(121), 100)
    );
    assert!(text.contains("and 111 more") && text.contains(r"000/\x1b"), "{text}");
    assert_eq!(text.matches("keys from").count(), 10);
}

#[test]
fn an_old_format_names_upgrade_where_it_cannot_do_this() {
    let shell = hub_and_device(2);
    shell.ok("purge hub --before 30d");
    for (code, line) in [
        (0, "sync device hub --prefix a/"),
        (0, "purge device --before 30d"),
        (2, "purge device --before 30d --assume-whole"),
    ] {
        let said = shell.exits(code, line).stderr;
        assert_eq!(said.matches("rangekv upgrade").count(), 1, "{line}: {said}");
    }
}
