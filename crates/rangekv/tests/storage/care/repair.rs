//! A repair puts back what was lost, in place, or says that it could not.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use rangekv::{Error, Event, Repairs, Store, SyncOptions, Version};
use rangekv_tree::PAGE_BYTES;

use crate::pages::{FRONT_PAGES, page_with, pages_at, span};
use crate::sim::SimDisk;
use crate::support::*;

const NO_PEER: [&Store; 0] = [];

pub fn open(disk: &SimDisk) -> Store {
    disk.options().open(STORE).unwrap()
}

pub fn merging(disk: &SimDisk) -> Store {
    disk.options().merge("", "max", |_, a, b| a.max(b).to_vec()).open(STORE).unwrap()
}

/// A replica that has what `disk` has now.
pub fn replica_of(disk: &SimDisk) -> Store {
    open(&SimDisk::holding(disk.media()))
}

pub fn zero(disk: &SimDisk, page: usize) {
    disk.overwrite(STORE, span(page).start, &[0; PAGE_BYTES]);
}

pub fn zero_leaf_of(disk: &SimDisk, number: u32) {
    zero(disk, page_with(&disk.contents(STORE), &value(number)));
}

pub fn repair(store: &Store, peer: &Store) -> Repairs {
    let repairs = store.repair([peer], &SyncOptions::new()).unwrap();
    assert_sound(store);
    repairs
}

pub fn counts(repairs: &Repairs) -> (usize, usize) {
    (repairs.repaired.len(), repairs.lost.len())
}

#[track_caller]
pub fn assert_equal(one: &Store, other: &Store) {
    assert!(all_records(one).unwrap() == all_records(other).unwrap());
}

/// Deep trees, large values, tombstones and a local tree, in a file that has old pages too.
pub fn varied_disk(rng: &mut Rng, is_encrypted: bool) -> SimDisk {
    let disk = if is_encrypted { SimDisk::default().encrypted() } else { SimDisk::default() };
    let (store, padding) = (open(&disk), "-".repeat([0, 200, 900][rng.usize(..3)]));
    for _ in 0..4 {
        let mut txn = store.write().unwrap();
        for _ in 0..rng.usize(1..200) {
            let key = format!("{:02}{padding}{}", rng.u8(..50), rng.u8(..10));
            let tree = txn.open_tree(["", "", "other"][rng.usize(..3)]).unwrap();
            match rng.u8(..20) {
                0 => tree.insert(key, vec![rng.u8(..); rng.usize(2_000..12_000)]),
                1..4 => tree.remove(key),
                _ => tree.insert(key, vec![rng.u8(..); rng.usize(..200)]),
            }
            .unwrap();
        }
        txn.commit().unwrap();
    }
    disk
}

#[test]
fn any_damage_to_the_trees_is_undone() {
    let (mut repaired, mut refused) = (0, 0);
    for seed in seeds(80, 4_000) {
        let rng = &mut Rng::with_seed(seed);
        let disk = varied_disk(rng, seed % 4 == 3);
        let (peer, pages) = (replica_of(&disk), disk.contents(STORE).len() / PAGE_BYTES);
        for _ in 0..rng.usize(1..=pages / 3) {
            let page = rng.usize(FRONT_PAGES..pages);
            match rng.bool() {
                true => zero(&disk, page),
                false => disk.overwrite(STORE, rng.usize(span(page)), &[rng.u8(..); 3]),
            }
        }
        let before = disk.contents(STORE);
        let store = open(&disk);
        let damage = store.verify().unwrap();
        match store.repair([&peer], &SyncOptions::new()) {
            Ok(repairs) => {
                assert_eq!((&repairs.repaired, &repairs.lost), (&damage, &vec![]), "seed {seed}");
                assert_sound(&store);
                assert_equal(&store, &peer);
                repaired += damage.len();
            }
            Err(Error::BeyondRepair { .. }) => {
                assert!(damage.iter().any(|damage| damage.tree.is_none()), "seed {seed}");
                assert!(
                    disk.contents(STORE)[span(FRONT_PAGES).start..]
                        == before[span(FRONT_PAGES).start..]
                );
                refused += 1;
            }
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    assert!(replayed_seed().is_some() || (repaired > 300 && refused > 0), "{repaired}, {refused}");
}

#[test]
fn eight_lost_pages_cost_about_their_size() {
    let disk = loaded_disk(50_000);
    let peer = replica_of(&disk);
    (0..8).for_each(|index| zero_leaf_of(&disk, 1_000 + index * 6_000));
    let repairs = repair(&open(&disk), &peer);
    assert_eq!(counts(&repairs), (8, 0));
    assert!(repairs.bytes_sent + repairs.bytes_received < 50_000, "{repairs:?}");
}

#[test]
fn the_leaves_under_a_lost_branch_need_no_peer() {
    for level in [1, 2] {
        let disk = loaded_disk(20_000);
        let peer = replica_of(&disk);
        zero(&disk, pages_at(&disk.contents(STORE), level)[0]);
        let store = open(&disk);
        assert_eq!(counts(&store.repair(NO_PEER, &SyncOptions::new()).unwrap()), (1, 0));
        assert_sound(&store);
        assert_equal(&store, &peer);
    }
}

#[test]
fn a_peer_that_has_moved_on_changes_no_intact_record() {
    let disk = loaded_disk(20_000);
    let (before, peer) = (replica_of(&disk), replica_of(&disk));
    commit(&peer, [10, 15_000], None).unwrap();
    peer.insert_at([key(5_000), b"-old".to_vec()].concat(), "", Version::from_micros(1)).unwrap();
    peer.insert([key(9_000), b"-new".to_vec()].concat(), "").unwrap();
    zero(&disk, pages_at(&disk.contents(STORE), 2)[0]);
    zero_leaf_of(&disk, 9_000);
    let store = open(&disk);
    let repairs = repair(&store, &peer);
    assert_eq!(counts(&repairs), (1, 0));
    assert!(repairs.bytes_sent + repairs.bytes_received < 30_000, "{repairs:?}");
    assert_equal(&store, &before);
}

/// A damaged store that has purged, a peer that lacks key 500, and a replica that has everything.
pub fn with_stale_peer() -> [Store; 3] {
    let (disk, stale) = (loaded_disk(1_000), Store::temporary().unwrap());
    load(&stale, (0..1_000).filter(|&number| number != 500));
    let whole = replica_of(&disk);
    open(&disk).purge(SystemTime::now().into()).unwrap();
    zero_leaf_of(&disk, 500);
    [open(&disk), stale, whole]
}

#[test]
fn a_second_peer_gives_what_the_first_lacks() {
    let [store, stale, whole] = with_stale_peer();
    assert_eq!(counts(&store.repair([&stale, &whole], &SyncOptions::new()).unwrap()), (1, 0));
    assert_equal(&store, &whole);
    assert!(store.snapshot().unwrap().horizon().is_some());
}

#[test]
fn a_peer_that_has_moved_on_does_not_hide_one_that_matches() {
    for order in [[0, 1], [1, 0]] {
        let disk = loaded_disk(1_000);
        let peers = [replica_of(&disk), replica_of(&disk)];
        peers[0].insert(key(500), "overwritten since").unwrap();
        zero_leaf_of(&disk, 500);
        let store = open(&disk);
        let repairs = store.repair(order.map(|peer| &peers[peer]), &SyncOptions::new()).unwrap();
        assert_eq!(counts(&repairs), (1, 0));
        assert_equal(&store, &peers[1]);
    }
}

#[test]
fn a_peer_that_fails_leaves_the_damage_for_another_try() {
    let [store, stale, _] = with_stale_peer();
    let other_scheme = rangekv::Options::new().scheme(rangekv::Scheme::ristretto());
    let wrong = other_scheme.temporary().unwrap();
    let damage = store.verify().unwrap();
    store.repair([&wrong, &stale], &SyncOptions::new()).unwrap_err();
    assert_eq!(store.verify().unwrap(), damage);
}

#[test]
fn a_partial_replica_fetches_only_its_own_keys() {
    let (hub, disk) = (Store::temporary().unwrap(), SimDisk::default());
    load(&hub, 0..2_000);
    let own = SyncOptions::new().range(key(500)..key(1_000));
    open(&disk).reconcile_with(&hub, &own).unwrap();
    let before = replica_of(&disk);
    [500, 999].into_iter().for_each(|number| zero_leaf_of(&disk, number));
    let store = open(&disk);
    let refusal = store.repair([&hub], &SyncOptions::new().prefix("other")).unwrap_err();
    assert!(matches!(refusal, Error::DamageOutOfScope { .. }), "{refusal}");
    assert_eq!(counts(&store.repair([&hub], &own).unwrap()), (2, 0));
    assert_equal(&store, &before);
}

#[test]
fn tombstones_that_only_the_peer_has_kept_do_not_count() {
    let disk = loaded_disk(1_000);
    open(&disk).remove(key(501)).unwrap();
    let peer = replica_of(&disk);
    open(&disk).purge(SystemTime::now().into()).unwrap();
    open(&disk).compact().unwrap();
    let (before, file) = (replica_of(&disk), disk.contents(STORE));
    let holds_it = |page: &usize| crate::pages::find(&file[span(*page)], &value(500)).is_some();
    pages_at(&file, 0).into_iter().filter(holds_it).for_each(|page| zero(&disk, page));
    let store = open(&disk);
    assert_eq!(counts(&repair(&store, &peer)), (1, 0));
    assert_equal(&store, &before);
}

#[test]
fn a_tree_with_a_merge_function_needs_it_only_at_the_peer() {
    let disk = SimDisk::default();
    load(&merging(&disk), 0..500);
    let peer = merging(&SimDisk::holding(disk.media()));
    zero_leaf_of(&disk, 250);
    let store = open(&disk);
    assert_eq!(counts(&repair(&store, &peer)), (1, 0));
    assert_equal(&store, &peer);
}

#[test]
fn indexes_follow_a_repair_and_are_built_anew_if_damaged() {
    let disk = loaded_disk(1_000);
    let indexed = |store: &Store| {
        let by_value = |_: &[u8], value: &[u8]| [[b"indexed/", &value[6..14]].concat()];
        store.open_index("by value", "v1", by_value).unwrap()
    };
    indexed(&open(&disk));
    let stale = Store::temporary().unwrap();
    load(&stale, (0..1_000).filter(|&number| number != 500));
    zero_leaf_of(&disk, 500);
    let store = open(&disk);
    let index = indexed(&store);
    assert_eq!(counts(&repair(&store, &stale)), (0, 1));
    assert_eq!(index.iter().map(Result::unwrap).count(), 999);

    zero(&disk, page_with(&disk.contents(STORE), b"indexed/00000100"));
    assert_eq!(counts(&repair(&store, &stale)), (1, 0));
    assert_eq!(index.iter().map(Result::unwrap).count(), 999);
}

#[test]
fn a_local_tree_keeps_what_is_intact() {
    let disk = SimDisk::default();
    let store = open(&disk);
    let mut txn = store.open_local_tree("local").unwrap().write().unwrap();
    (0..1_000).for_each(|number| txn.insert(key(number), value(number)).unwrap());
    txn.commit().unwrap();
    drop(store);
    zero_leaf_of(&disk, 500);
    let store = open(&disk);
    let repairs = repair(&store, &Store::temporary().unwrap());
    assert!(repairs.repaired.is_empty() && repairs.lost[0].local);
    assert!((950..1_000).contains(&store.open_local_tree("local").unwrap().len().unwrap()));
}

#[test]
fn the_spare_header_is_written_anew() {
    let disk = loaded_disk(10);
    zero(&disk, FRONT_PAGES - 1);
    assert_eq!(counts(&repair(&open(&disk), &Store::temporary().unwrap())), (1, 0));
}

#[test]
fn a_page_that_is_still_in_the_cache_is_not_lost() {
    let disk = loaded_disk(1_000);
    let (before, store) = (replica_of(&disk), open(&disk));
    store.get(key(500)).unwrap();
    zero_leaf_of(&disk, 500);
    assert_eq!(counts(&store.repair(NO_PEER, &SyncOptions::new()).unwrap()), (1, 0));
    assert_equal(&store, &before);
}

#[test]
fn a_writer_may_replace_a_damaged_page_from_its_cache_meanwhile() {
    let disk = loaded_disk(20_000);
    let application = open(&disk.another_process());
    application.get(key(0)).unwrap();
    let (writer, is_first) = (application.clone(), AtomicBool::new(true));
    let media = disk.media();
    let store = open(&disk);
    zero(&disk, pages_at(&disk.contents(STORE), 1)[0]);
    zero_leaf_of(&disk, 200);
    let peer = open(&SimDisk::holding(media));
    let stream = crate::care::repair_cut_short::Answered::by(&peer, move || {
        if is_first.swap(false, Relaxed) {
            writer.insert(key(0), "written meanwhile").unwrap();
        }
    });
    let repairs = store.repair([stream], &SyncOptions::new()).unwrap();
    assert_eq!(counts(&repairs), (1, 0));
    assert_sound(&store);
    assert_eq!(store.len().unwrap(), 20_000);
    assert_eq!(store.get(key(0)).unwrap().unwrap(), b"written meanwhile"[..]);
}

#[test]
fn snapshots_and_watchers_outlive_a_repair() {
    let disk = loaded_disk(5_000);
    let peer = replica_of(&disk);
    zero_leaf_of(&disk, 2_500);
    let application = open(&disk.another_process());
    let (snapshot, mut watcher) =
        (application.snapshot().unwrap(), application.watch_prefix("").unwrap());
    repair(&open(&disk), &peer);
    // A watcher that takes a write together with the repair needs the lost page, and so lags once.
    let hears = (0..3).any(|_| {
        application.insert("after", "").unwrap();
        matches!(watcher.next_timeout(Duration::from_secs(30)), Ok(Some(Event::Insert { .. })))
            || matches!(watcher.next_timeout(Duration::ZERO), Ok(Some(Event::Insert { .. })))
    });
    assert!(hears);
    commit(&application, 0..2_000, Some(100)).unwrap();
    assert_eq!(snapshot.range(..key(2_400)).map(Result::unwrap).count(), 2_400);
    assert_eq!(application.get(key(2_500)).unwrap().unwrap(), value(2_500));
}
