//! What a device does with the records that its hub has refused.

use std::sync::{Arc, Mutex};

use rangekv::{Error, Rejected, Replaced, Store, SyncOptions};
use serde_json::json;

use super::support::{are_equal, held, link, noise, order, stores, strict, sync, sync_while, text};

fn reverting() -> (SyncOptions, Arc<Mutex<Vec<String>>>) {
    let losers = Arc::new(Mutex::new(Vec::new()));
    let sink = losers.clone();
    let save = move |batch: &[Replaced]| {
        sink.lock()
            .unwrap()
            .extend(batch.iter().map(|it| String::from_utf8_lossy(&it.value).into()));
        Ok(())
    };
    (SyncOptions::new().rejected(Rejected::Revert).on_replace(save), losers)
}

#[test]
fn a_refused_record_is_reported_and_not_sent_again() {
    let folder = tempfile::tempdir().unwrap();
    let (hub, answer) = (Store::temporary().unwrap(), strict());
    let open = || Store::open(folder.path().join("device")).unwrap();
    open().insert("key", [&noise(1, 50_000)[..], b"bad"].concat()).unwrap();
    let is_sent = |options: &SyncOptions, answer| {
        let report = sync(&open(), options, &hub, answer);
        assert_eq!(
            (report.held_back, held(&report)),
            (1, vec![("key".into(), "that is bad".into())])
        );
        report.bytes_sent > 1000
    };
    let (plain, restarted) = (SyncOptions::new(), strict());
    assert_eq!([(); 3].map(|()| is_sent(&plain, &answer)), [true, false, false]);
    assert!(
        is_sent(&plain.clone().rejected(Rejected::Retry), &answer) && !is_sent(&plain, &answer)
    );
    assert!(is_sent(&plain, &restarted) && !is_sent(&plain, &restarted));
    open().insert("key", "good").unwrap();
    assert_eq!(sync(&open(), &plain, &hub, &restarted).sent, 1);
}

#[test]
fn more_rejections_than_a_report_lists_are_all_counted_and_reverted() {
    let ([hub, device], _) = stores();
    let (mut txn, answer) = (device.write().unwrap(), strict());
    (0..25_000).for_each(|number| txn.insert(number.to_string(), "bad").unwrap());
    txn.commit().unwrap();
    for _ in 0..4 {
        assert_eq!(sync(&device, &SyncOptions::new(), &hub, &answer).held_back, 25_000);
    }
    let report = sync(&device, &reverting().0, &hub, &answer);
    assert_eq!((report.reverted, report.held_back, device.len().unwrap()), (25_000, 0, 0));
}

#[test]
fn a_revert_brings_the_hubs_records_back_and_saves_the_losers() {
    for follows in [false, true] {
        let ([hub, device], time) = stores();
        hub.insert("large", noise(1, 2 << 20)).unwrap();
        hub.insert("small", "the hub's").unwrap();
        hub.remove("deleted").unwrap();
        hub.open_documents("orders").unwrap().insert("o1", &json!({"a": 1})).unwrap();
        device.reconcile(&hub).unwrap();
        let (options, losers) = reverting();
        let mut pair = follows.then(|| link(&device, &options, &hub, &strict()));
        pair.iter_mut().for_each(|pair| drop(pair.run()));
        time.tick();
        ["large", "small", "deleted", "new"]
            .iter()
            .for_each(|key| device.insert(key, format!("bad {key}")).unwrap());
        device.insert("fine", "good").unwrap();
        device.open_documents("orders").unwrap().patch("o1", &json!({"a": "bad"})).unwrap();
        hub.open_documents("orders").unwrap().patch("o1", &json!({"b": 2})).unwrap();
        let report = match &mut pair {
            Some(pair) => pair.confirm().map(|_| pair.ours.take_report()).unwrap(),
            None => sync(&device, &options, &hub, &strict()),
        };
        assert_eq!(
            (report.reverted, report.reverted_records.len(), report.held_back, report.sent),
            (5, 5, 0, 1)
        );
        assert!(are_equal(&hub, &device));
        assert_eq!(
            (text(&device, "small"), order(&device, "o1")),
            (Some("the hub's".into()), Some(json!({"a": 1, "b": 2})))
        );
        for loser in ["bad large", "bad small", "bad deleted", "bad new", r#"{"a":"bad","b":2}"#] {
            assert!(losers.lock().unwrap().contains(&loser.to_owned()), "{loser}");
        }
    }
}

#[test]
fn what_is_given_up_is_saved_apart_from_what_has_lost_and_so_is_a_delete() {
    let ([hub, device], time) = stores();
    ["deleted", "stale"].iter().for_each(|key| hub.insert(key, "old").unwrap());
    device.reconcile(&hub).unwrap();
    time.tick();
    hub.insert("stale", "new").unwrap();
    device.insert("refused", "bad").unwrap();
    device.remove("deleted").unwrap();
    device.remove("unknown").unwrap();
    let saved = Arc::new(Mutex::new(Vec::new()));
    let sink = saved.clone();
    let options = reverting().0.atomic(true).on_replace(move |batch| {
        sink.lock().unwrap().extend_from_slice(batch);
        Ok(())
    });
    assert_eq!(sync(&device, &options, &hub, &strict()).reverted, 3);
    let saved = saved.lock().unwrap();
    let mut rows =
        Vec::from_iter(saved.iter().map(|it| (&it.key[..], it.is_reverted, it.is_delete)));
    rows.sort();
    let expected: [(&[u8], _, _); 4] = [
        (b"deleted", true, true),
        (b"refused", true, false),
        (b"stale", false, false),
        (b"unknown", true, true),
    ];
    assert_eq!(rows, expected);
}

#[test]
fn a_write_that_comes_at_any_moment_is_not_reverted() {
    for (moment, atomic) in (0..30).flat_map(|moment| [(moment, false), (moment, true)]) {
        let ([hub, device], time) = stores();
        hub.insert("a", "the hub's").unwrap();
        time.tick();
        ["a", "b"].iter().for_each(|key| device.insert(key, "bad").unwrap());
        let mut has_written = false;
        let write = |frame| {
            has_written |= frame == moment;
            ["a", "b"]
                .iter()
                .filter(|_| frame == moment)
                .for_each(|key| device.insert(key, "mended").unwrap());
            true
        };
        sync_while((&device, &reverting().0.atomic(atomic)), (&hub, &strict()), write).unwrap();
        let expected = if has_written { [Some("mended"); 2] } else { [Some("the hub's"), None] };
        assert_eq!(
            ["a", "b"].map(|key| text(&device, key)),
            expected.map(|it| it.map(String::from))
        );
    }
}

#[test]
fn a_limit_on_deletes_holds_for_reverts() {
    for atomic in [false, true] {
        let ([hub, device], _) = stores();
        ["a", "b", "c"].iter().for_each(|key| device.insert(key, "bad").unwrap());
        let outcome = sync_while(
            (&device, &reverting().0.atomic(atomic).max_delete(2)),
            (&hub, &strict()),
            |_| true,
        );
        assert!(matches!(outcome, Err(Error::TooManyDeletes { .. })) && device.len().unwrap() == 3);
        assert_eq!(
            sync(&device, &reverting().0.atomic(atomic).max_delete(3), &hub, &strict()).reverted,
            3
        );
    }
}

#[test]
fn an_atomic_revert_undoes_the_whole_and_saves_it() {
    let ([hub, device], time) = stores();
    hub.insert("theirs", "old").unwrap();
    device.reconcile(&hub).unwrap();
    let mut txn = device.write().unwrap();
    txn.insert("line", "good").unwrap();
    txn.open_documents("orders").unwrap().insert("o1", &json!({"state": "bad"})).unwrap();
    txn.commit().unwrap();
    device.open_documents("orders").unwrap().patch("o1", &json!({"lines": 1})).unwrap();
    time.tick();
    hub.insert("theirs", "new").unwrap();
    let (options, losers) = reverting();
    let report = sync(&device, &options.atomic(true), &hub, &strict());
    assert_eq!((report.reverted, report.reverted_records.len(), report.sent), (2, 1, 0));
    assert!(are_equal(&hub, &device) && losers.lock().unwrap().contains(&"good".into()));
}

#[test]
fn a_record_that_cannot_be_reverted_is_reported_as_held() {
    let ([hub, device], _) = stores();
    hub.insert_at("ahead", "value", rangekv::Version::from_micros(u64::MAX / 2)).unwrap();
    device.insert("key", "bad").unwrap();
    let report = sync(&device, &reverting().0.atomic(true), &hub, &strict());
    assert_eq!((report.reverted, report.reverted_records.len(), report.held_back), (0, 0, 2));

    // What is only pushed cannot be fetched back, and so nothing of its whole is.
    let pushed = rangekv::SyncRange::new("x"..).direction(rangekv::Direction::Push);
    device.insert("z", "good").unwrap();
    let report = sync(
        &device,
        &reverting().0.atomic(true).ranges([rangekv::SyncRange::new("k".."l"), pushed]),
        &hub,
        &strict(),
    );
    assert_eq!((report.reverted, report.held_back, report.sent), (0, 1, 0));
}

#[test]
fn a_rejection_ends_once_the_hub_has_that_record_or_a_later_one() {
    for (atomic, follows, is_same) in (0..8).map(|bits| (bits & 1 > 0, bits & 2 > 0, bits & 4 > 0))
    {
        let ([hub, device], time) = stores();
        let (options, answer) = (SyncOptions::new().atomic(atomic), strict());
        device.insert("key", "bad").unwrap();
        sync(&device, &options, &hub, &answer);
        let mut pair = follows.then(|| link(&device, &options, &hub, &answer));
        device.insert("later", "good").unwrap();
        pair.iter_mut().for_each(|pair| drop(pair.run()));
        time.tick();
        match is_same {
            true => drop(hub.reconcile_with(&device, &SyncOptions::new().prefix("key")).unwrap()),
            false => hub.insert("key", "mended").unwrap(),
        }
        match &mut pair {
            Some(pair) => assert!(!pair.run().0.is_empty() && pair.confirm().unwrap()),
            None => assert_eq!(sync(&device, &options, &hub, &answer).held_back, 0),
        }
        assert!(are_equal(&hub, &device));
    }
}

#[test]
fn a_hubs_purge_does_not_drop_a_delete_that_it_has_refused() {
    let ([hub, device], time) = stores();
    hub.insert("key", "value").unwrap();
    device.reconcile(&hub).unwrap();
    device.remove("key").unwrap();
    hub.purge(time.tick()).unwrap();
    let frozen = rangekv::AnswerOptions::new().check(|_| Err("frozen".into()));
    for _ in 0..2 {
        assert_eq!(
            held(&sync(&device, &SyncOptions::new(), &hub, &frozen)),
            [("key".into(), "frozen".into())]
        );
    }
    sync(&device, &SyncOptions::new().direction(rangekv::Direction::Pull), &hub, &strict());
    assert_eq!(sync(&device, &reverting().0, &hub, &frozen).reverted, 1);
    assert!(are_equal(&hub, &device));
}
