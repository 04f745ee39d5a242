//! A restore deletes only what the backup could have had.

use rangekv::{Direction, Progress, SyncOptions};

use super::*;

#[test]
fn the_backup_of_a_partial_replica_deletes_only_in_the_ranges_of_its_last_sync() {
    let (hub, device) = (new_store(), new_store());
    ["a/1", "b/1", "d/0"].into_iter().for_each(|key| hub.insert(key, "good").unwrap());
    device.reconcile_with(&hub, &SyncOptions::new().prefix("b/")).unwrap();
    let own = SyncOptions::new().ranges(["a/", "d/"].map(rangekv::SyncRange::prefix));
    device.reconcile_with(&hub, &own).unwrap();
    let backup = backup_of(&device);
    ["a/2", "b/2", "d/2"].into_iter().for_each(|key| hub.insert(key, "new").unwrap());
    assert_eq!(restore(&hub, &backup), (0, 2, 1));
    assert!(hub.contains_key("b/2").unwrap());
}

/// One that gathers the parts of all its syncs, and is partial only if it has no other keys.
fn old_store() -> Store {
    SimDisk::default().options().format(2).open("store").unwrap()
}

#[test]
fn the_backup_of_an_old_partial_replica_deletes_only_in_its_own_range() {
    let (hub, device) = (new_store(), old_store());
    hub.insert("a/1", "good").unwrap();
    hub.insert("b/1", "later than all that the device has").unwrap();
    hub.open_tree("other").unwrap().insert("c/1", "").unwrap();
    device.reconcile_with(&hub, &SyncOptions::new().prefix("a/")).unwrap();
    device.reconcile_with(&hub, &SyncOptions::new().prefix("d/").trees([""])).unwrap();
    // Tickets lie beside the list of parts.
    let hand_over = SyncOptions::new().direction(Direction::Push).evict(true).trees(["outbox"]);
    device.open_tree("outbox").unwrap().insert("k", "").unwrap();
    device.reconcile_with(&hub, &hand_over).unwrap();
    let backup = backup_of(&device);
    ["a/1", "a/2", "d/1"].into_iter().for_each(|key| hub.insert(key, "bad").unwrap());
    assert_eq!(restore(&hub, &backup), (1, 2, 3));
    assert_eq!(values(&hub).len(), 4);

    device.reconcile(&hub).unwrap();
    let backup = backup_of(&device);
    hub.insert("z", "bad").unwrap();
    assert_eq!(restore(&hub, &backup), (0, 1, 0));
}

#[test]
fn a_store_that_has_more_than_it_syncs_is_not_partial() {
    let store = new_store();
    ["a/1", "b/1"].into_iter().for_each(|key| store.insert(key, "").unwrap());
    store.reconcile_with(&new_store(), &SyncOptions::new().prefix("a/")).unwrap();
    let backup = backup_of(&store);
    store.insert("c/1", "bad").unwrap();
    assert_eq!(restore(&store, &backup), (0, 1, 0));
}

#[test]
fn an_older_record_that_the_backup_lacks_shows_a_hole() {
    let (hub, device) = (new_store(), new_store());
    ["b/old", "a/1", "a/9"].into_iter().for_each(|key| hub.insert(key, "").unwrap());
    // No sync has told it that it is partial.
    for key in ["a/1", "a/9"] {
        device.insert_at(key, "", at(version(&hub, key))).unwrap();
    }
    ["a/5", "b/new"].into_iter().for_each(|key| hub.insert(key, "").unwrap());
    let narrow = RestoreOptions::new().prefix("b/n");
    assert_eq!(counts(hub.restore(&device, &narrow)), (0, 0, 1));
    assert_eq!(restore(&hub, &device), (0, 1, 2));
    assert_eq!(counts(hub.restore(&device, &RestoreOptions::new().assume_whole(true))), (0, 2, 0));
}

#[test]
fn a_backup_that_has_forgotten_or_lost_records_deletes_only_by_its_tombstones() {
    let evicted = |store: &Store| {
        store.evict(key(10)..key(20)).unwrap();
        backup_of(store)
    };
    let salvaged = |store: &Store| {
        let disk = SimDisk::default();
        store.reconcile(&disk.options().open("damaged").unwrap()).unwrap();
        let file = disk.contents("damaged");
        let leaf = file.windows(100).position(|run| run == format!("{:100}", 15).as_bytes());
        disk.overwrite("damaged", leaf.unwrap() / 4096 * 4096, &[0; 4096]);
        assert!(!disk.options().salvage("damaged", "salvaged").unwrap().is_empty());
        disk.options().open("salvaged").unwrap()
    };
    for spoil in [&evicted as &dyn Fn(&Store) -> Store, &salvaged] {
        let (store, replica) = (new_store(), new_store());
        fill(&store, 0..90);
        store.remove(key(80)).unwrap();
        store.reconcile(&replica).unwrap();
        let backup = spoil(&replica);
        // Every version is now later than the backup.
        fill(&store, 0..90);
        store.insert(key(70), "bad").unwrap();
        let (written, deleted, kept) = restore(&store, &backup);
        assert_eq!((written, deleted, kept), (1, 1, 89 - backup.len().unwrap()));
        assert!(kept >= 10);
    }
}

/// Each part is newer than those before it, so no hole gives away a replica of the first ones.
fn hub_of_three_parts() -> Store {
    let hub = new_store();
    for (tree, prefix, keys) in [("", "a/", 100), ("", "b/", 50), ("orders", "a/", 8)] {
        let mut txn = hub.open_tree(tree).unwrap().write().unwrap();
        (0..keys).for_each(|number| txn.insert(format!("{prefix}{number}"), "").unwrap());
        txn.commit().unwrap();
    }
    hub
}

#[test]
fn no_chain_of_syncs_makes_a_part_pass_for_the_whole() {
    let mut kept = 0;
    for seed in seeds(1_000, 20_000) {
        let rng = &mut Rng::with_seed(seed);
        let new = if seed % 4 == 3 { old_store } else { new_store };
        let stores = [hub_of_three_parts(), new(), new(), new()];
        let mut steps = Vec::new();
        for _ in 0..rng.usize(1..8) {
            let (one, other, scope) = (rng.usize(..4), rng.usize(..4), rng.u8(..7));
            let direction = match one {
                0 => [Direction::Both, Direction::Push][rng.usize(..2)],
                _ => [Direction::Both, Direction::Push, Direction::Pull, Direction::Mirror]
                    [rng.usize(..4)],
            };
            let options = SyncOptions::new().direction(direction).max_delete(1_000);
            let options = match scope {
                0 | 1 => options.prefix("a/").trees([""]),
                2 => options.prefix("b/"),
                3 => options.trees([""]),
                _ => options,
            };
            // A new store that a device fills with its own keys is a hub, and so is whole.
            let fills = matches!(direction, Direction::Both | Direction::Push);
            if one != 0 && scope <= 3 && fills && values(&stores[other]).is_empty() {
                continue;
            }
            steps.push((one, other, scope, direction));
            match (one, one == other) {
                (0, true) => {}
                (_, true) => _ = stores[one].evict("b/".."b0").unwrap(),
                _ => _ = stores[one].reconcile_with(&stores[other], &options).unwrap(),
            }
            for backup in stores[1..].iter().filter(|store| !values(store).is_empty()) {
                let options = RestoreOptions::new().dry_run(true).max_delete(1_000);
                let report = stores[0].restore(backup, &options).unwrap();
                assert_eq!(report.deleted, 0, "seed {seed}: {steps:?}");
                kept += report.kept;
            }
        }
    }
    assert!(kept > 0 || std::env::var_os("RANGEKV_SEED").is_some());
}

#[test]
fn a_sync_that_fails_adds_no_part() {
    let (hub, device) = (hub_of_three_parts(), new_store());
    device.reconcile_with(&hub, &SyncOptions::new().prefix("a/")).unwrap();
    let other_scheme = quick().scheme(Scheme::ristretto()).temporary().unwrap();
    device.reconcile_with(&other_scheme, &SyncOptions::new().prefix("b/")).unwrap_err();
    assert_eq!(restore(&hub, &device), (0, 0, 50));
}

#[test]
fn a_first_sync_that_is_cut_short_leaves_a_part() {
    let (hub, replica) = (new_store(), new_store());
    (0..60).for_each(|number| hub.insert(key(number), vec![1; 500_000]).unwrap());
    let (cancel, watched) = (Cancel::new(), replica.clone());
    let stop = cancel.clone();
    let options = SyncOptions::new().cancel(cancel).on_progress(move |_: &Progress| {
        if !watched.is_empty().unwrap() {
            stop.cancel();
        }
    });
    replica.reconcile_with(&hub, &options).unwrap_err();
    let lacking = 60 - replica.len().unwrap();
    assert!((1..60).contains(&lacking));
    assert_eq!(restore(&hub, &replica), (0, 0, lacking));
}

#[test]
fn a_new_replica_of_a_whole_store_is_whole() {
    for (direction, hub_starts) in
        [(Direction::Both, false), (Direction::Mirror, false), (Direction::Push, true)]
    {
        let (hub, replica) = (hub_of_three_parts(), new_store());
        let (one, other) = if hub_starts { (&hub, &replica) } else { (&replica, &hub) };
        one.reconcile_with(other, &SyncOptions::new().direction(direction)).unwrap();
        hub.insert("z", "bad").unwrap();
        assert_eq!(restore(&hub, &replica), (0, 1, 0));
    }
}

#[test]
fn a_partial_store_trusts_its_own_backup_until_it_takes_in_other_keys() {
    let (hub, device) = (hub_of_three_parts(), new_store());
    device.reconcile_with(&hub, &SyncOptions::new().prefix("a/").trees([""])).unwrap();
    let backup = backup_of(&device);
    device.insert("z", "bad").unwrap();
    assert_eq!(restore(&device, &backup), (0, 1, 0));
    device.reconcile_with(&hub, &SyncOptions::new().prefix("b/")).unwrap();
    assert_eq!(restore(&device, &backup), (0, 0, 50));
}

#[test]
fn a_record_that_is_dated_ahead_makes_no_hole() {
    let clock = HandClock::at(START);
    let (store, backup) = (clock.store(), clock.store());
    store.insert_at("ahead", "", at(START + HOUR / 2)).unwrap();
    backup.insert_at("ahead", "", at(START + HOUR / 2)).unwrap();
    clock.set(START + 1_000);
    store.insert("bad", "").unwrap();
    assert_eq!(restore(&store, &backup), (0, 1, 0));
}

#[test]
fn a_hub_stays_whole_and_trusts_its_backups() {
    // In format 3 its own sync of a prefix leaves the rest out, until it is told otherwise.
    assert_hub_is_whole(old_store(), |_| {});
    assert_hub_is_whole(new_store(), |hub| hub.assume_whole(..).unwrap());
}

fn assert_hub_is_whole(hub: Store, after_own_sync: fn(&Store)) {
    let till = new_store();
    hub.open_tree("config").unwrap().insert("currency", "EUR").unwrap();
    fill(&till.open_tree("orders").unwrap(), 0..10);
    till.reconcile_with(&hub, &one_way(Direction::Pull).trees(["config"])).unwrap();
    till.reconcile_with(&hub, &one_way(Direction::Push).trees(["orders"])).unwrap();
    let device = new_store();
    device.insert("device/1", "").unwrap();
    device.reconcile_with(&hub, &one_way(Direction::Push).prefix("device/")).unwrap();
    hub.reconcile_with(&device, &one_way(Direction::Mirror).prefix("device/")).unwrap();
    after_own_sync(&hub);
    let replica = new_store();
    replica.reconcile(&hub).unwrap();
    hub.insert("z", "bad").unwrap();
    assert_eq!(restore(&hub, &replica), (0, 1, 0));
}

#[test]
fn a_store_that_collects_more_parts_than_it_can_list_trusts_its_backup() {
    let collector = new_store();
    for number in 0..60 {
        let device = new_store();
        device.insert(key(number), "").unwrap();
        collector.reconcile_with(&device, &SyncOptions::new().prefix(key(number))).unwrap();
    }
    let (backup, gateway) = (backup_of(&collector), new_store());
    collector.insert("z", "bad").unwrap();
    assert_eq!(restore(&collector, &backup), (0, 1, 0));

    gateway.insert("the only copy", "").unwrap();
    let hand_over = SyncOptions::new().direction(Direction::Push).evict(true);
    gateway.reconcile_with(&collector, &hand_over).unwrap();
    assert_eq!(restore(&collector, &backup), (0, 0, 1));
}

#[test]
fn a_sync_with_its_own_copy_does_not_make_a_part_whole() {
    let (hub, device, copy) = (hub_of_three_parts(), new_store(), new_store());
    let own = SyncOptions::new().prefix("a/").trees([""]);
    device.reconcile_with(&hub, &own).unwrap();
    device.reconcile_with(&copy, &own).unwrap();
    device.reconcile(&copy).unwrap();
    assert_eq!(restore(&hub, &device), (0, 0, 58));
}

#[test]
fn a_part_that_holds_a_record_back_does_not_become_whole() {
    let clock = HandClock::at(START);
    let (hub, device) = (clock.store(), clock.store());
    ["a/1", "b/1"].into_iter().for_each(|key| hub.insert(key, "").unwrap());
    hub.insert_at("far", "", at(START + 400 * DAY)).unwrap();
    device.reconcile_with(&hub, &SyncOptions::new().prefix("a/")).unwrap();
    assert_eq!(device.reconcile(&hub).unwrap().held_back, 1);
    assert_eq!(restore(&hub, &device), (0, 0, 1));
}
