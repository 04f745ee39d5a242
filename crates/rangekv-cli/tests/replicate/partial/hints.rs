//! Each hint is safe to follow.

use super::Shell;

#[track_caller]
fn assert_harmless(said: &str) {
    for flag in ["--late drop", "mirror", "--assume-whole", "--force", "--evict"] {
        assert!(!said.contains(flag), "{said}");
    }
}

#[test]
fn a_gateway_that_has_purged_gets_no_harmful_advice() {
    for format in [1, 2, 3] {
        let shell = Shell::after(&[
            &format!("init gateway --format {format}"),
            &format!("init hub --format {format}"),
            "put hub gw1/1 v --at 90d",
            "put hub gw3/1 v --at 90d",
            "put gateway gw2/1 v --at 90d",
            "del gateway gw2/2 --at 60d",
            "sync gateway hub --push",
            "purge gateway --before 30d",
        ]);
        assert_harmless(&shell.exits(0, "sync gateway hub --push").stderr);
        assert_eq!(shell.keys("hub"), "gw1/1 gw2/1 gw3/1");
    }
}

#[test]
fn a_weak_horizon_or_an_old_format_is_no_ground_for_dropping() {
    for format in [1, 3] {
        let shell = Shell::after(&[
            &format!("init device --format {format}"),
            "put hub a/1 v --at 90d",
            "put hub b/1 v --at 90d",
            "sync device hub --prefix a/",
            "del device b/1 --at 60d",
            "purge device --before 30d",
        ]);
        for line in ["sync device hub --prefix b/", "sync hub device --prefix b/"] {
            let said = shell.exits(1, line).stderr;
            assert_harmless(&said);
            assert!(said.contains("--late keep"), "{said}");
            assert_eq!(said.contains("rangekv upgrade"), format < 3, "{said}");
            assert_eq!(shell.json(1, line)["peers"][0]["held"][0]["can_drop"], false);
        }
    }
}

/// The laptop has missed the delete of `gone`, and has a write of its own.
fn laptop_that_was_away() -> Shell {
    Shell::after(&[
        "put hub gone v --at 90d",
        "put hub kept v --at 90d",
        "sync laptop hub",
        "put laptop mine v",
        "del hub gone --at 60d",
        "purge hub --before 30d",
    ])
}

#[test]
fn dropping_is_advised_with_a_way_to_save_the_records() {
    let shell = laptop_that_was_away();
    let said = shell.exits(1, "sync hub laptop").stderr;
    assert!(said.contains("look at the keys") && said.contains("rangekv backup"), "{said}");
    let said = shell.exits(1, "sync laptop hub").stderr;
    assert!(said.contains("--late drop --save-replaced FILE"), "{said}");
    assert_eq!(shell.json(1, "sync laptop hub")["peers"][0]["held"][0]["can_drop"], true);
    shell.ok("sync laptop hub --late drop --save-replaced saved");
    assert_eq!([shell.keys("laptop"), shell.keys("hub")], ["kept mine"; 2]);
    assert!(String::from_utf8(shell.0.read("saved")).unwrap().contains("\"gone\""));
}

#[test]
fn the_advice_for_a_stranded_record_removes_just_that() {
    let shell = laptop_that_was_away();
    let said = shell.exits(0, "sync laptop hub --pull").stderr;
    assert_harmless(&said);
    assert!(said.contains("rangekv del STORE KEY --at VERSION"), "{said}");
    let version = said.split("its version is ").nth(1).unwrap().lines().next().unwrap();
    shell.ok(&format!("del laptop gone --at {version}"));
    let report = shell.json(0, "sync laptop hub --pull");
    assert_eq!([&report["stranded"], &report["unsent"]], [0, 1]);
    assert_eq!(shell.keys("laptop"), "kept mine");
}

#[test]
fn a_replica_that_has_gone_over_to_pushing_drops_nothing() {
    for scope in ["", " --prefix k/"] {
        let shell = Shell::after(&[
            "put hub k/0 v --at 100d",
            "sync gateway hub",
            "put hub k/other v --at 90d",
            "del gateway k/mine --at 60d",
            &format!("sync gateway hub --push{scope}"),
            "purge gateway --before 30d",
        ]);
        for line in ["sync gateway hub", "sync hub gateway"] {
            assert_harmless(&shell.exits(1, line).stderr);
            shell.exits(1, &format!("{line} --late drop"));
        }
        assert_eq!(shell.keys("hub"), "k/0 k/other");
    }
}

#[test]
fn a_stranded_record_is_not_called_deleted_by_a_store_that_never_had_it() {
    let shell = Shell::after(&["put hub a v --at 90d", "put new b v", "purge new --before 30d"]);
    let said = shell.exits(0, "sync new hub --push").stderr;
    assert!(said.contains("may never have held") && !said.contains("rangekv del"), "{said}");
    assert_eq!(
        shell.json(0, "sync new hub --push")["peers"][0]["stranded_records"][0]["firm"],
        false
    );
}
