//! A hub with so many clients that its table of ranges is long, or full.

use std::ops::Range;

use rangekv::{Late, Options, Store, SyncOptions, SyncRange, Version};

/// Long ago, so that the real clock is past all of them.
const WRITTEN: Version = Version::from_micros(1_000);
const DELETED: Version = Version::from_micros(2_000);
const PURGED: Version = Version::from_micros(3_000);

fn store() -> Store {
    Options::new().temporary().unwrap()
}

fn prefix(user: u32) -> String {
    format!("user/{user:05}/")
}

fn scope(users: Range<u32>) -> SyncOptions {
    SyncOptions::new().ranges(users.map(|user| SyncRange::prefix(prefix(user))))
}

/// Each user has a record, and another that was deleted. No user has the keys between.
fn hub_of(users: u32) -> Store {
    let hub = store();
    let mut txn = hub.write().unwrap();
    for user in 0..users {
        txn.insert_at(prefix(user) + "kept", "v", WRITTEN).unwrap();
        txn.remove_at(prefix(user) + "gone", DELETED).unwrap();
    }
    txn.commit().unwrap();
    hub
}

/// One device stands for many. The hub adopts a horizon for each of its prefixes.
fn purge_on_devices(hub: &Store, users: Range<u32>) {
    for first in users.clone().step_by(2_500) {
        let (device, options) = (store(), scope(first..users.end.min(first + 2_500)));
        device.reconcile_with(hub, &options).unwrap();
        device.purge(PURGED).unwrap();
        device.reconcile_with(hub, &options).unwrap();
    }
}

fn rows(store: &Store) -> usize {
    store.snapshot().unwrap().coverage(b"").unwrap().len()
}

/// The bytes, the round trips and the pages that the hub reads, for a sync that moves one write.
fn cost(device: &Store, hub: &Store, user: u32) -> (u64, u64, u64) {
    device.insert(prefix(user) + "new", "v").unwrap();
    let (options, before) = (SyncOptions::new().prefix(prefix(user)), hub.pages_read());
    let report = device.reconcile_with(hub, &options).unwrap();
    assert_eq!(report.sent, 1);
    let bytes = report.bytes_sent + report.bytes_received;
    (bytes, u64::from(report.round_trips), hub.pages_read() - before)
}

#[test]
fn ten_thousand_other_clients_cost_one_client_nothing() {
    let (hub, device, user) = (hub_of(10_000), store(), 5_000);
    purge_on_devices(&hub, user..user + 1);
    device.reconcile_with(&hub, &scope(user..user + 1)).unwrap();
    cost(&device, &hub, user);
    let alone = cost(&device, &hub, user);

    purge_on_devices(&hub, 0..10_000);
    assert_eq!(rows(&hub), 20_001);
    let (bytes, round_trips, pages) = cost(&device, &hub, user);
    println!("alone {alone:?}, in a crowd {:?}", (bytes, round_trips, pages));
    assert!(bytes <= alone.0 + 8 && round_trips == alone.1, "{bytes} bytes, and {alone:?} alone");
    // The table is a tree, and has grown by two levels. It has over a hundred pages.
    assert!(pages <= 2 * alone.2, "{pages} pages, and {alone:?} alone");
}

#[test]
fn a_full_table_gets_coarser_and_stays_safe() {
    let hub = hub_of(20_000);
    purge_on_devices(&hub, 0..20_000);
    assert!((20_000..=1 << 15).contains(&rows(&hub)), "{} rows", rows(&hub));

    // Another store has each deleted record, and an old one of no user next to it.
    let away = store();
    let mut txn = away.write().unwrap();
    for user in 0..20_000 {
        txn.insert_at(prefix(user) + "gone", "v", WRITTEN).unwrap();
        txn.insert_at(format!("user/{user:05}~"), "v", WRITTEN).unwrap();
    }
    txn.commit().unwrap();
    away.reconcile_with(&hub, &SyncOptions::new().late(Late::Drop)).unwrap();
    for user in 0..20_000 {
        assert_eq!(hub.get(prefix(user) + "gone").unwrap(), None, "{user}");
        assert!(away.get(format!("user/{user:05}~")).unwrap().is_some(), "{user}");
    }
    assert_eq!(hub.verify().unwrap(), []);
}
