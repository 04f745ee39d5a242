//! No path goes round a hub's check.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rangekv::{
    Access, AnswerOptions, AuditEntry, Direction, Error, HoldReason, Late, Remote, Rights, Secret,
    ServerOptions, Side, SyncError, SyncOptions, Version,
};
use serde_json::json;

use super::support::{held, link, noise, refuse_bad, stores, strict, sync, sync_while, text};

fn audited(answer: AnswerOptions) -> (AnswerOptions, Arc<Mutex<Vec<AuditEntry>>>) {
    let entries = Arc::new(Mutex::new(Vec::new()));
    let sink = entries.clone();
    let audit = move |batch: &[AuditEntry]| {
        sink.lock().unwrap().extend_from_slice(batch);
        Ok(())
    };
    (answer.audit(audit), entries)
}

#[test]
fn a_server_shows_the_client_and_the_merged_document() {
    let ([hub, device], time) = stores();
    hub.open_documents("orders").unwrap().insert("o1", &json!({"status": "open"})).unwrap();
    time.tick();
    device.open_documents("orders").unwrap().patch("o1", &json!({"note": "n"})).unwrap();
    let (secret, mut access, seen) =
        (Secret::generate().unwrap(), Access::new(), Arc::new(Mutex::new(Vec::new())));
    access.add("ada", &secret, Rights::new().read_every_tree("").write_every_tree("")).unwrap();
    let (sink, reader) = (seen.clone(), hub.clone());
    let options = ServerOptions::new().check(move |write| {
        assert_eq!(
            reader.open_tree(write.tree).unwrap().get(write.key).unwrap().as_deref(),
            write.old
        );
        assert!(reader.insert("from", "the check").is_err());
        let parts = [
            write.client.unwrap().as_bytes(),
            write.tree,
            write.key,
            write.old.unwrap(),
            write.value.unwrap(),
        ];
        sink.lock().unwrap().push(String::from_utf8(parts.join(&b' ')).unwrap());
        Ok(())
    });
    let server = options.start_with_access(&hub, "127.0.0.1:0", &access).unwrap();
    assert_eq!(device.reconcile(&Remote::tcp(server.local_addr(), &secret)).unwrap().sent, 1);
    assert_eq!(
        *seen.lock().unwrap(),
        [r#"ada orders o1 {"status":"open"} {"note":"n","status":"open"}"#]
    );
}

#[test]
fn values_of_every_size_are_checked_on_every_path() {
    let hand_over = SyncOptions::new().direction(Direction::Push).evict(true);
    for (protocol, bytes) in
        [1, 2, 3].into_iter().flat_map(|it| [0, 3000, 100_000, 3 << 20].map(|bytes| (it, bytes)))
    {
        for (options, follows) in [
            (SyncOptions::new(), false),
            (SyncOptions::new(), true),
            (hand_over.clone(), false),
            (hand_over.clone(), true),
        ] {
            let ([hub, device], _) = stores();
            let options = options.offer_protocol(if follows { protocol.max(2) } else { protocol });
            let mut pair = follows.then(|| link(&device, &options, &hub, &strict()));
            pair.iter_mut().for_each(|pair| drop(pair.run()));
            device.insert("refused", "x".repeat(bytes) + "bad").unwrap();
            device.insert("taken", "x".repeat(bytes)).unwrap();
            let report = match &mut pair {
                None => sync(&device, &options, &hub, &strict()),
                Some(pair) => {
                    assert!(matches!(pair.confirm(), Err(Error::Sync(SyncError::HeldBack { .. }))));
                    assert!(
                        pair.run_for(Duration::from_secs(30)).bytes() < 100,
                        "it is sent again and again"
                    );
                    pair.ours.take_report()
                }
            };
            // An older release knows no rejection.
            let reason = if protocol == 3 { HoldReason::Rejected } else { HoldReason::Future };
            assert_eq!(
                Vec::from_iter(report.held.iter().map(|it| (&*it.key, it.reason, it.side))),
                [(&b"refused"[..], reason, Side::There)]
            );
            assert_eq!(
                ["refused", "taken"].map(|key| hub.contains_key(key).unwrap()),
                [false, true]
            );
            assert!(device.contains_key("refused").unwrap());
        }
    }
}

#[test]
fn a_clients_purge_neither_deletes_nor_spreads() {
    let ([hub, device], time) = stores();
    let frozen = AnswerOptions::new().check(|_| Err("frozen".into()));
    hub.insert("kept", "value").unwrap();
    hub.insert("other", "value").unwrap();
    hub.remove("deleted").unwrap();
    device.reconcile(&hub).unwrap();
    device.remove("kept").unwrap();
    assert_eq!(device.purge(time.tick()).unwrap(), 2);
    let before = hub.fingerprint(..).unwrap();
    for (late, protocol) in
        [Late::Hold, Late::Drop, Late::Keep].into_iter().flat_map(|late| [(late, 2), (late, 3)])
    {
        assert!(
            sync(&device, &SyncOptions::new().late(late).offer_protocol(protocol), &hub, &frozen)
                .held_back
                > 0
        );
        assert_eq!(
            (hub.fingerprint(..).unwrap(), hub.snapshot().unwrap().horizon()),
            (before, None)
        );
    }
    let (lenient, entries) = audited(strict());
    assert_eq!(sync(&device, &SyncOptions::new().late(Late::Drop), &hub, &lenient).late_dropped, 1);
    assert_eq!(
        Vec::from_iter(entries.lock().unwrap().iter().map(|it| (it.key.to_vec(), it.is_delete))),
        [(b"kept".to_vec(), true)]
    );
}

#[test]
fn a_late_record_that_is_kept_is_checked() {
    let ([hub, device], time) = stores();
    device.insert("old", "bad").unwrap();
    hub.purge(time.tick()).unwrap();
    let report = sync(&device, &SyncOptions::new().late(Late::Keep), &hub, &strict());
    assert_eq!(
        (held(&report), text(&hub, "old")),
        (vec![("old".into(), "that is bad".into())], None)
    );
}

#[test]
fn a_check_that_panics_lets_nothing_in_and_is_asked_again() {
    let ([hub, device], _) = stores();
    let is_broken = Arc::new(AtomicBool::new(true));
    let flag = is_broken.clone();
    let answer = AnswerOptions::new().check(move |write| {
        assert!(write.key != b"a" || !flag.load(Relaxed), "a secret");
        Ok(())
    });
    ["a", "b"].iter().for_each(|key| device.insert(key, "value").unwrap());
    let report =
        sync(&device, &SyncOptions::new().rejected(rangekv::Rejected::Revert), &hub, &answer);
    assert_eq!((report.sent, report.held_back, report.reverted, text(&hub, "a")), (1, 1, 0, None));
    assert!(!held(&report)[0].1.contains("secret"));
    sync(&device, &SyncOptions::new(), &hub, &answer);
    is_broken.store(false, Relaxed);
    assert_eq!(sync(&device, &SyncOptions::new(), &hub, &answer).sent, 1);
}

#[test]
fn a_message_is_bounded_and_tells_nothing_of_what_may_not_be_read() {
    let ([hub, device], time) = stores();
    hub.insert("known", "secret").unwrap();
    time.tick();
    ["known", "new"].iter().for_each(|key| device.insert(key, "value").unwrap());
    let quoting = AnswerOptions::new().check(|it| {
        Err(format!("{}{}", it.old.unwrap_or_default().escape_ascii(), "é".repeat(999)))
    });
    let (answer, entries) = audited(quoting.rights(Rights::new().write_every_tree("")));
    let told = held(&sync(&device, &SyncOptions::new().direction(Direction::Push), &hub, &answer));
    assert!(told[0].1.contains("withheld") && !told[0].1.contains("secret"), "{told:?}");
    assert_eq!(told[1].1, "é".repeat(256));
    assert!(entries.lock().unwrap()[0].message.as_ref().unwrap().starts_with("secret"));
}

#[test]
fn the_audit_has_each_write_once_and_nothing_gets_in_without_it() {
    for follows in [false, true] {
        let ([hub, device], _) = stores();
        let (answer, entries) = audited(AnswerOptions::new().check(refuse_bad).client("ada"));
        let mut pair = follows.then(|| link(&device, &SyncOptions::new(), &hub, &answer));
        pair.iter_mut().for_each(|pair| drop(pair.run()));
        let mut txn = device.write().unwrap();
        txn.insert("a", "x".repeat(100_000)).unwrap();
        txn.insert("b", "bad").unwrap();
        txn.remove("c").unwrap();
        txn.commit().unwrap();
        match &mut pair {
            Some(pair) => drop(pair.run()),
            None => drop(sync(&device, &SyncOptions::new(), &hub, &answer)),
        }
        let mut found = Vec::from_iter(
            entries
                .lock()
                .unwrap()
                .drain(..)
                .map(|it| (it.key[0], it.is_delete, it.refused, it.client)),
        );
        found.sort_by_key(|it| it.0);
        let ada = || Some("ada".into());
        assert_eq!(
            found,
            [
                (b'a', false, None, ada()),
                (b'b', false, Some(HoldReason::Rejected), ada()),
                (b'c', true, None, ada())
            ]
        );

        device.insert_at("d", noise(1, 100_000), Version::from_micros(u64::MAX / 2)).unwrap();
        sync(&device, &SyncOptions::new(), &hub, &answer);
        assert_eq!(
            Vec::from_iter(entries.lock().unwrap().iter().map(|it| it.refused)),
            [Some(HoldReason::Future)]
        );
    }
    let ([hub, device], _) = stores();
    device.insert("a", "value").unwrap();
    let full = AnswerOptions::new().audit(|_| Err(io::ErrorKind::StorageFull.into()));
    let outcome = sync_while((&device, &SyncOptions::new()), (&hub, &full), |_| true);
    assert!(
        matches!(outcome, Err(Error::Sync(SyncError::Audit { .. }))) && hub.is_empty().unwrap()
    );
}

#[test]
fn a_whole_that_is_refused_has_no_accepted_write_in_the_audit() {
    let ([hub, device], _) = stores();
    let (answer, entries) = audited(strict());
    let mut txn = device.write().unwrap();
    (0..60_000).for_each(|number| txn.insert(format!("{number:05}"), "value").unwrap());
    txn.insert("last", "bad").unwrap();
    txn.commit().unwrap();
    sync(&device, &SyncOptions::new().atomic(true), &hub, &answer);
    assert_eq!((entries.lock().unwrap().drain(..).count(), hub.len().unwrap()), (1, 0));
    device.insert("last", "good").unwrap();
    sync(&device, &SyncOptions::new().atomic(true), &hub, &answer);
    assert_eq!((entries.lock().unwrap().len(), hub.len().unwrap()), (60_001, 60_001));
}

#[test]
fn a_peers_bytes_that_are_no_document_are_held_back() {
    let ([hub, device], _) = stores();
    device
        .open_documents("orders")
        .unwrap()
        .insert("o1", &json!({"a": {"b": ["text", 12]}, "c": true}))
        .unwrap();
    device.open_documents("orders").unwrap().patch("o1", &json!({"c": null})).unwrap();
    let (options, mut refused) = (SyncOptions::new().compress(false).direction(Direction::Push), 0);
    for (back, bit) in (1..32).flat_map(|back| (0..8).map(move |bit| (back, bit))) {
        let mut sides = [
            rangekv::Session::reconcile(&device, &options).unwrap(),
            rangekv::Session::answer(&hub, &AnswerOptions::new()),
        ];
        for sender in [0, 1, 0, 1] {
            while let Some(mut frame) = sides[sender].poll_frame().unwrap() {
                if frame[0] == 5 {
                    let at = frame.len() - back;
                    frame[at] ^= 1 << bit;
                }
                sides[1 - sender].handle_frame(&frame).unwrap();
            }
        }
        refused += sides[0].report().held_back;
        // Whatever got in reads as JSON.
        assert_eq!(super::support::order(&hub, "o1").is_some(), sides[0].report().held_back == 0);
        hub.drop_tree("orders").unwrap();
    }
    assert!(refused > 100, "{refused}");
}
