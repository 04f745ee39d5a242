//! A hub with a crowd of clients, each of which purges its own prefix at its own time.

use std::sync::Arc;

use rangekv::{Direction, Late, Options, Store, SyncOptions, Version};

use super::disk::MemoryDisk;
use super::history::time_of;

/// The most rows in a table.
const MAX_ROWS: usize = 1 << 15;

fn new_store() -> Store {
    Options::new().disk(Arc::new(MemoryDisk::default())).open("store").unwrap()
}

fn at(step: usize) -> Version {
    Version::from_micros(time_of(step))
}

fn key(client: usize, name: &str) -> String {
    format!("user-{client:06}/{name}")
}

fn scope(client: usize) -> SyncOptions {
    SyncOptions::new().prefix(key(client, "")).offer_protocol(3).seed(1)
}

/// A client that has a record on the hub, and has deleted and purged another.
fn join(hub: &Store, client: usize) -> Store {
    let store = new_store();
    store.insert_at(key(client, "kept"), "value", at(1)).unwrap();
    store.reconcile_with(hub, &scope(client)).unwrap();
    store.remove_at(key(client, "gone"), at(2)).unwrap();
    assert_eq!(store.purge(at(3 + client)).unwrap(), 1);
    store.reconcile_with(hub, &scope(client)).unwrap();
    store
}

fn new_hub() -> Store {
    let hub = new_store();
    hub.insert_at("settings", "value", at(0)).unwrap();
    hub
}

/// The round trips and bytes of an idle sync, and of one after a write.
fn costs(hub: &Store, store: &Store, client: usize) -> [(u64, u64); 2] {
    let cost = || {
        let report = store.reconcile_with(hub, &scope(client)).unwrap();
        (report.round_trips, report.bytes_sent + report.bytes_received)
    };
    let idle = cost();
    store.insert_at(key(client, "new"), "value", at(100_000)).unwrap();
    [idle, cost()]
}

#[test]
fn a_crowd_costs_one_client_nothing() {
    let (lonely_hub, hub) = (new_hub(), new_hub());
    let count = if std::env::var_os("RANGEKV_LONG").is_some() { 10_000 } else { 300 };
    let (alone, among) = (join(&lonely_hub, count / 2), join(&hub, count / 2));
    (0..count).filter(|&client| client != count / 2).for_each(|client| drop(join(&hub, client)));
    assert!(hub.snapshot().unwrap().coverage(b"").unwrap().len() > count);
    assert_eq!(costs(&hub, &among, count / 2), costs(&lonely_hub, &alone, count / 2));
}

#[test]
#[ignore = "it takes 20,480 clients to fill a table"]
fn a_table_that_is_merged_down_keeps_the_rules() {
    let (hub, count) = (new_hub(), MAX_ROWS * 5 / 8);
    (0..count).for_each(|client| drop(join(&hub, 2 * client)));
    assert!(hub.snapshot().unwrap().coverage(b"").unwrap().len() <= MAX_ROWS);

    // It has each deleted record, and an old one under each prefix that nobody has purged.
    let stale = new_store();
    let mut txn = stale.write().unwrap();
    for client in 0..2 * count {
        txn.insert_at(key(client, "gone"), "value", at(1)).unwrap();
    }
    txn.commit().unwrap();
    let push = SyncOptions::new().direction(Direction::Push).late(Late::Drop);
    stale.reconcile_with(&hub, &push).unwrap();
    for client in (0..count).map(|client| 2 * client) {
        assert!(!hub.contains_key(key(client, "gone")).unwrap(), "{client} is back");
        assert!(stale.contains_key(key(client + 1, "gone")).unwrap(), "{client} + 1 is dropped");
    }
}
