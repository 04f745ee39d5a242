//! Documents beside everything else that a store does.

use std::time::{Duration, SystemTime};

use rangekv::{
    Direction, Error, Event, HoldReason, Late, Options, RepairMode, RestoreOptions, Scheme, Store,
    SyncError, SyncOptions,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::support::{Time, are_equal, order, stores};

fn patch(store: &Store, time: &Time, patch: Value) {
    time.tick();
    store.open_documents("orders").unwrap().patch("o1", &patch).unwrap();
}

fn delete(store: &Store, time: &Time) {
    time.tick();
    store.open_documents("orders").unwrap().remove("o1").unwrap();
}

/// Two stores that have `document`.
fn sharing(document: Value) -> ([Store; 2], Time) {
    let ([here, there], time) = stores();
    patch(&here, &time, document);
    here.reconcile(&there).unwrap();
    ([here, there], time)
}

#[track_caller]
fn merged(here: &Store, there: &Store) -> Option<Value> {
    assert_eq!(here.reconcile(there).unwrap().held_back, 0);
    assert!(are_equal(here, there));
    order(here, "o1")
}

#[test]
fn what_wins_in_each_case() {
    let start = json!({"a": {"x": 1, "y": 2}, "list": [1]});
    for [earlier, later, result] in [
        [
            json!({"a": {"x": 7}}),
            json!({"a": {"y": 8}}),
            json!({"a": {"x": 7, "y": 8}, "list": [1]}),
        ],
        [
            json!({"list": [1, 2]}),
            json!({"list": [1, 3]}),
            json!({"a": {"x": 1, "y": 2}, "list": [1, 3]}),
        ],
        [json!({"a": {"x": 7}}), json!({"a": null}), json!({"list": [1]})],
        [json!({"a": null}), json!({"a": {"x": 7}}), json!({"a": {"x": 7}, "list": [1]})],
        [json!({"a": {"x": 7}}), json!({"a": 5}), json!({"a": 5, "list": [1]})],
        [json!({"a": 5}), json!({"a": {"x": 7}}), json!({"a": {"x": 7}, "list": [1]})],
    ] {
        let ([here, there], time) = sharing(start.clone());
        patch(&here, &time, earlier);
        patch(&there, &time, later);
        assert_eq!(merged(&here, &there), Some(result));
    }
    let ([here, there], time) = sharing(start);
    delete(&here, &time);
    patch(&there, &time, json!({"late": true}));
    assert_eq!(merged(&here, &there), None);
    patch(&here, &time, json!({"here": 1}));
    patch(&there, &time, json!({"there": 2}));
    assert_eq!(merged(&here, &there), Some(json!({"here": 1, "there": 2})));
}

#[test]
fn assigning_writes_only_what_differs() {
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    struct Order {
        status: String,
        note: Option<String>,
        cents: u64,
    }
    let new = |status: &str, note: Option<&str>| Order {
        status: status.into(),
        note: note.map(Into::into),
        cents: u64::MAX,
    };
    let ([here, there], time) = sharing(json!(new("open", Some("old"))));
    let [ours, theirs] = [&here, &there].map(|it| it.open_documents("orders").unwrap());
    ours.insert_json(
        "o1",
        br#" {"st\u0061tus": "open", "note": "old", "cents": 18446744073709551615} "#,
    )
    .unwrap();
    assert!(are_equal(&here, &there));
    ours.insert("o1", &new("done", Some("old"))).unwrap();
    time.tick();
    theirs.insert("o1", &new("open", None)).unwrap();
    here.reconcile(&there).unwrap();
    assert_eq!(ours.get("o1").unwrap(), Some(new("done", None)));
    assert!(matches!(ours.get::<Vec<u8>>("o1"), Err(Error::Decode { .. })));
}

#[test]
fn a_number_that_has_been_through_a_float_is_no_edit() {
    let orders = Store::temporary().unwrap().open_documents("orders").unwrap();
    for (old, new, is_edit) in [
        ("5", "5.0", false),
        ("1.10", "1.1", false),
        (r#"[{"a":"1","b":1e2},0.10000000000000000001]"#, r#"[{"a":"1","b":100.0},0.1]"#, false),
        ("5.0", "5", true),
        ("0.1", "0.10000000000000000001", true),
        ("1e400", "2e400", true),
        (r#"["5"]"#, r#"["5.0"]"#, true),
        ("[5]", "[5.0,1]", true),
    ] {
        let [old, new] = [old, new].map(|value| format!(r#"{{"n":{value}}}"#));
        orders.remove("k").unwrap();
        [&old, &new].iter().for_each(|json| orders.insert_json("k", json).unwrap());
        assert_eq!(
            orders.untyped().get("k").unwrap().unwrap(),
            if is_edit { new } else { old }.as_bytes()
        );
    }
}

#[test]
fn every_read_shows_json() {
    let store = Store::temporary().unwrap();
    let tree = store.open_documents("orders").unwrap().untyped().clone();
    let mut watcher = tree.watch_prefix("").unwrap();
    let json = &br#"{"a":[1.50,{"x":"\n","y":1e400}],"b":null}"#[..];
    tree.insert("k", r#"{"b": null, "a": [1.50, {"y": 1e400, "x": "\u000a"}]}"#).unwrap();
    let index = tree.open_index("all", "the value", |_, value| [value.to_vec()]).unwrap();
    let mut values = vec![
        tree.get("k").unwrap().unwrap(),
        tree.get_record("k").unwrap().unwrap().value.unwrap(),
        tree.first().unwrap().unwrap().1,
        tree.iter().next_back().unwrap().unwrap().1,
        tree.records(..).next().unwrap().unwrap().value.unwrap(),
        index.get(json).next().unwrap().unwrap().1,
        store.changes(None).unwrap().next().unwrap().unwrap().value.unwrap(),
    ];
    let Event::Insert { value, .. } = watcher.next().unwrap().unwrap() else { panic!() };
    let mut txn = tree.write().unwrap();
    txn.insert("l", json).unwrap();
    values.extend([value, txn.get("l").unwrap().unwrap()]);
    values.extend(txn.iter().values().map(Result::unwrap));
    assert_eq!(values, [json; 11]);
    assert_eq!(txn.iter().keys().count(), 2);
    drop(txn);
    tree.compare_and_swap("k", Some(json), Some("{}")).unwrap().unwrap();

    // A plain tree keeps any bytes, even those that a document starts with.
    store.insert("k", [0xfd, 1, 0]).unwrap();
    assert_eq!(store.get("k").unwrap().unwrap(), [0xfd, 1, 0][..]);
}

#[test]
fn what_is_no_document_is_refused_by_name() {
    let orders = Store::temporary().unwrap().open_documents("orders").unwrap();
    let nested = |levels: usize| format!("{}1{}", r#"{"a":"#.repeat(levels), "}".repeat(levels));
    let long = |bytes: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes - 8));
    orders.insert_json("deep", nested(64)).unwrap();
    orders.insert_json("long", long((4 << 20) - 100)).unwrap();
    for (key, json, cause) in [
        ("new", nested(65), "64 levels"),
        ("new", format!(r#"{{"a":{}"#, "[".repeat(100_000)), "64 levels"),
        ("new", long(4 << 20), "4194304 bytes"),
        ("new", long(33 << 20), "4194304 bytes"),
        ("long", format!(r#"{{"b":"{}"}}"#, "x".repeat(100)), "4194304 bytes"),
        ("new", "[1]".into(), "not a JSON object"),
    ] {
        let error = orders.patch_json(key, json).unwrap_err();
        assert!(
            matches!(error, Error::Document { .. }) && error.to_string().contains(cause),
            "{error}"
        );
    }
    assert_eq!(orders.untyped().len().unwrap(), 2);
}

#[test]
fn json_is_read_as_serde_json_reads_it() {
    let orders = Time::new().store().open_documents("orders").unwrap();
    let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    let sample = r#"{"a":[-0.5e+1,10,true,null,{}],"é\ud83d\ude00\/":"\u00e9\t\"\\", "c" : {"d":false,"d":[ ]}}"#;
    for _ in 0..5000 {
        let mut json = sample.as_bytes().to_vec();
        let (at, byte) =
            (rng.usize(..json.len()), *rng.choice(b"{}[]\",:\\u0189+-.eEd \n\x01\xc3").unwrap());
        match rng.u8(..3) {
            0 => json[at] = byte,
            1 => json.insert(at, byte),
            _ => _ = json.remove(at),
        }
        let (expected, written) =
            (serde_json::from_slice::<Value>(&json).ok(), orders.insert_json("k", &json));
        let is_written = written.is_ok();
        assert_eq!(
            written.and_then(|()| orders.get("k")).ok().flatten(),
            expected,
            "{}",
            json.escape_ascii()
        );
        assert!(
            is_written == expected.is_some()
                || serde_json::from_slice::<serde::de::IgnoredAny>(&json).is_ok()
        );
        accepted += usize::from(expected.is_some());
    }
    assert!((500..4500).contains(&accepted), "{accepted}");
}

#[test]
fn a_field_is_indexed_by_its_name() {
    let ([here, there], _) = stores();
    let orders = there.open_documents("orders").unwrap();
    let values = [
        json!(null),
        json!(true),
        json!(-2.5),
        json!(0),
        json!(9),
        json!(10),
        json!(u64::MAX - 1),
        json!(u64::MAX),
        json!(""),
    ];
    for (rank, value) in values.iter().enumerate() {
        orders.insert([b'z' - rank as u8], &json!({"to": {"a/b": value}})).unwrap();
    }
    orders.insert("tags", &json!({"to": ["x", "y", "x"]})).unwrap();
    let [nested, top] =
        ["/to/a~1b", "to"].map(|it| here.open_documents("orders").unwrap().open_index(it).unwrap());
    here.reconcile(&there).unwrap();
    let field = |found: rangekv::Result<(_, Value)>| found.unwrap().1["to"]["a/b"].clone();
    assert_eq!(Vec::from_iter(nested.range::<_, (), _>(..).map(field)), values);
    assert_eq!(Vec::from_iter(nested.range(-3..10).map(field)), values[2..5]);
    assert_eq!(
        Vec::from_iter(nested.get(&10.0).chain(nested.get(&u64::MAX)).map(field)),
        [json!(10), json!(u64::MAX)]
    );
    assert_eq!(top.get::<Value, _>("x").count(), 1);
    assert!(top.get::<Value, _>(&[1]).next().unwrap().is_err());
}

#[test]
fn a_deleted_document_is_purged_and_a_stale_copy_is_late() {
    let ([hub, stale], time) = sharing(json!({"a": 1}));
    let unpurged = time.store();
    delete(&hub, &time);
    unpurged.reconcile(&hub).unwrap();
    assert_eq!(hub.purge_all_trees(time.tick()).unwrap().dropped, 1);
    assert!(hub.open_tree("orders").unwrap().snapshot().unwrap().holds_documents());
    assert_eq!(stale.reconcile(&hub).unwrap().held[0].reason, HoldReason::Late);
    assert_eq!(
        stale.reconcile_with(&hub, &SyncOptions::new().late(Late::Keep)).unwrap().late_kept,
        1
    );
    assert!(are_equal(&stale, &hub));
    assert_eq!(merged(&unpurged, &hub), Some(json!({"a": 1})));
}

#[test]
fn a_purged_delete_still_holds_when_its_key_is_used_again() {
    for is_made_elsewhere in [false, true] {
        let ([hub, stale], time) = sharing(json!({"card": 1}));
        delete(&hub, &time);
        hub.purge_all_trees(time.tick()).unwrap();
        let maker = if is_made_elsewhere { time.store() } else { hub.clone() };
        patch(&maker, &time, json!({"customer": 2}));
        is_made_elsewhere.then(|| maker.reconcile(&hub).unwrap());
        stale.reconcile(&hub).unwrap();
        assert_eq!(order(&hub, "o1"), Some(json!({"customer": 2})));
        assert!(is_made_elsewhere || are_equal(&stale, &hub));
        assert_eq!(merged(&stale, &hub), Some(json!({"customer": 2})));
    }
}

#[test]
fn a_purge_costs_no_edit_to_a_document_that_was_made_again_without_a_delete() {
    for is_kept_late in [false, true] {
        let ([hub, editor], time) = sharing(json!({"a": 2}));
        let other = time.store();
        // Either way the hub's document gets a new life, which hides all of the first.
        if is_kept_late {
            other.open_documents("orders").unwrap().remove("o2").unwrap();
            other.purge_all_trees(time.tick()).unwrap();
            let report = hub.reconcile_with(&other, &SyncOptions::new().late(Late::Keep)).unwrap();
            assert_eq!(report.late_kept, 1);
        } else {
            hub.open_documents("orders").unwrap().remove("o2").unwrap();
            editor.reconcile(&hub).unwrap();
            hub.purge_all_trees(time.tick()).unwrap();
            patch(&other, &time, json!({"a": 2}));
            other.reconcile(&hub).unwrap();
        }
        patch(&editor, &time, json!({"b": 3}));
        assert_eq!(merged(&editor, &hub), Some(json!({"a": 2, "b": 3})));
    }
}

#[test]
fn a_delete_from_before_a_purge_still_beats_a_later_edit() {
    let ([hub, deleter], time) = sharing(json!({"a": 1}));
    let editor = time.store();
    editor.reconcile(&hub).unwrap();
    delete(&deleter, &time);
    hub.purge_all_trees(time.tick()).unwrap();
    patch(&editor, &time, json!({"a": 2}));
    for device in [&editor, &deleter, &editor] {
        device.reconcile(&hub).unwrap();
    }
    assert_eq!([&hub, &editor, &deleter].map(|it| order(it, "o1")), [None, None, None]);
}

#[test]
fn a_field_from_the_future_is_held_back_until_the_clock_is_repaired() {
    let folder = tempfile::tempdir().unwrap();
    let (hub, path) = (Store::temporary().unwrap(), folder.path().join("device"));
    let fast = Options::new()
        .clock(|| SystemTime::now() + Duration::from_secs(1 << 24))
        .open(&path)
        .unwrap();
    let (time, device) = (Time::new(), Store::open(&path).unwrap());
    patch(&hub, &time, json!({"gone": 1, "a": {"x": 1}}));
    device.reconcile(&hub).unwrap();
    patch(&fast, &time, json!({"gone": null, "a": null}));
    patch(&fast, &time, json!({"a": {"y": 2}}));
    assert_eq!(device.reconcile(&hub).unwrap().held[0].reason, HoldReason::Future);
    assert_eq!(device.repair_clock(RepairMode::Checked).unwrap().restamped, 1);
    assert_eq!(merged(&device, &hub), Some(json!({"a": {"y": 2}})));
    patch(&hub, &time, json!({"a": {"y": 3}}));
    assert_eq!(merged(&device, &hub), Some(json!({"a": {"y": 3}})));
}

#[test]
fn a_limit_on_deletes_counts_a_delete_that_beats_a_later_edit() {
    let ([here, there], time) = sharing(json!({"a": 1}));
    delete(&there, &time);
    patch(&here, &time, json!({"a": 2}));
    let none = SyncOptions::new().direction(Direction::Pull).max_delete(0);
    assert!(matches!(here.diff_with(&there, &none), Err(Error::TooManyDeletes { .. })));
    assert!(matches!(here.reconcile_with(&there, &none), Err(Error::TooManyDeletes { .. })));
    assert_eq!(order(&here, "o1"), Some(json!({"a": 2})));
}

#[test]
fn a_diff_tells_other_clocks_from_other_values() {
    let ([here, there], time) = sharing(json!({"a": 1}));
    let kinds = || here.diff(&there).map(|it| (it.different, it.version_only)).unwrap();
    patch(&here, &time, json!({"a": 1}));
    assert_eq!(kinds(), (0, 1));
    patch(&there, &time, json!({"a": 2}));
    assert_eq!(kinds(), (1, 0));
}

#[test]
fn a_write_with_a_version_counts_once_and_is_checked_even_if_it_loses() {
    let tree = Store::temporary().unwrap().open_documents("orders").unwrap().untyped().clone();
    let (mut txn, at) = (tree.write().unwrap(), rangekv::Version::from_micros);
    assert!(txn.insert_at("k", r#"{"a":1}"#, at(5)).unwrap());
    assert_eq!(txn.repeated_keys().unwrap(), 0);
    txn.commit().unwrap();
    assert!(
        tree.insert_at("k", "[1]", at(4)).is_err() && !tree.insert_at("k", "{}", at(4)).unwrap()
    );
    assert_eq!(tree.get("k").unwrap().unwrap(), br#"{"a":1}"#[..]);
}

#[test]
fn documents_never_mix_with_other_records() {
    let ([with, _], _) = sharing(json!({"a": 1}));
    with.insert("other", "tree").unwrap();
    let [plain, old, old_peer] =
        [3, 2, 3].map(|format| Options::new().format(format).temporary().unwrap());
    plain.open_tree("orders").unwrap().insert("o2", "bytes").unwrap();
    assert!(matches!(plain.open_documents("orders"), Err(Error::MergeConflict { .. })));
    assert!(matches!(old.open_documents("orders"), Err(Error::NeedsUpgrade { .. })));
    assert!(matches!(plain.reconcile(&with), Err(Error::Sync(SyncError::NotDocuments { .. }))));
    for (here, there, protocol) in
        [(&with, &plain, 3), (&with, &old, 3), (&old, &with, 3), (&old_peer, &with, 2)]
    {
        let outcome = here.reconcile_with(there, &SyncOptions::new().offer_protocol(protocol));
        assert!(matches!(outcome, Err(Error::Sync(SyncError::Merge { .. }))), "{outcome:?}");
        assert!(here.contains_key("other").unwrap() && there.contains_key("other").unwrap());
    }
    let lengths =
        [&with, &plain, &old, &old_peer].map(|it| it.open_tree("orders").unwrap().len().unwrap());
    assert_eq!(lengths, [1, 1, 0, 0]);
}

#[test]
fn copies_mirrors_and_restores_keep_documents() {
    let (folder, time) = (tempfile::tempdir().unwrap(), Time::new());
    let [store, mirror, empty] = [(); 3].map(|()| Store::temporary().unwrap());
    patch(&store, &time, json!({"a": 1, "b": 2}));
    store.copy_with_scheme(folder.path().join("copy"), &Scheme::xor()).unwrap();
    let copy = Store::open(folder.path().join("copy")).unwrap();
    assert!(are_equal(&store, &copy));

    patch(&store, &time, json!({"a": null, "c": 3}));
    patch(&mirror, &time, json!({"own": true}));
    mirror.reconcile_with(&store, &SyncOptions::new().direction(Direction::Mirror)).unwrap();
    assert!(are_equal(&store, &mirror));

    assert_eq!(store.restore(&copy, &RestoreOptions::new()).unwrap().written, 1);
    assert_eq!(store.restore(&copy, &RestoreOptions::new()).unwrap().written, 0);
    assert_eq!(merged(&store, &mirror), Some(json!({"a": 1, "b": 2})));
    empty.restore(&copy, &RestoreOptions::new()).unwrap();
    assert_eq!(order(&empty, "o1"), Some(json!({"a": 1, "b": 2})));
}

#[test]
fn a_damaged_tree_of_documents_is_repaired_from_a_peer() {
    let folder = tempfile::tempdir().unwrap();
    let (path, peer) = (folder.path().join("store"), Store::temporary().unwrap());
    let mut txn = peer.write().unwrap();
    for number in 0..3000 {
        let document = json!({"text": format!("number {number}.")});
        txn.open_documents("orders").unwrap().insert(number.to_string(), &document).unwrap();
    }
    txn.commit().unwrap();
    peer.backup(&path).unwrap();
    let mut file = std::fs::read(&path).unwrap();
    let at = file.windows(12).position(|it| it == b"number 1500.").unwrap();
    file[at] ^= 1;
    std::fs::write(&path, file).unwrap();
    let store = Store::open(&path).unwrap();
    let repairs = store.repair([&peer], &SyncOptions::new()).unwrap();
    assert_eq!((repairs.repaired.len(), repairs.lost.len()), (1, 0));
    assert_eq!(order(&store, "1500"), Some(json!({"text": "number 1500."})));
}
