//! Damage does not spread to a peer, and `salvage` followed by one sync undoes it.

use std::collections::BTreeMap;

use rangekv::{Damage, Durability, Store, Version};
use rangekv_tree::PAGE_BYTES;

use crate::pages::{FRONT_PAGES, find, page_with, pages_at, span};
use crate::sim::{Fault, SimDisk};
use crate::support::{STORE, all_records, assert_sound, covers, key, load, loaded_disk, value};

const RECORDS: u32 = 5_000;

fn open(file: &[u8]) -> Store {
    SimDisk::with_file(STORE, file).options().open(STORE).unwrap()
}

fn wipe(sound: &[u8], pages: impl IntoIterator<Item = usize>) -> Vec<u8> {
    let mut file = sound.to_vec();
    pages.into_iter().for_each(|page| file[span(page)].fill(0xa5));
    file
}

fn salvage(file: &[u8]) -> (Store, Vec<Damage>) {
    salvage_on(&SimDisk::with_file(STORE, file), file)
}

fn salvage_on(disk: &SimDisk, file: &[u8]) -> (Store, Vec<Damage>) {
    let lost = disk.options().salvage(STORE, "salvaged.rkv").unwrap();
    assert!(disk.contents(STORE) == file, "salvage changed its source");
    let salvaged = disk.options().open("salvaged.rkv").unwrap();
    assert_sound(&salvaged);
    (salvaged, lost)
}

/// One sync must make `salvaged` equal to the sound store, and leave that as it was.
#[track_caller]
fn assert_sync_restores(salvaged: &Store, sound: &[u8]) {
    let peer = open(sound);
    let (records, fingerprint) = (all_records(&peer).unwrap(), peer.fingerprint(..).unwrap());
    salvaged.reconcile(&peer).unwrap();
    assert_eq!(salvaged.fingerprint(..).unwrap(), fingerprint);
    for store in [salvaged, &peer] {
        assert!(all_records(store).unwrap() == records);
    }
}

#[test]
fn a_sync_with_a_damaged_leaf_passes_nothing_wrong() {
    let mut file = loaded_disk(RECORDS).contents(STORE);
    let truth: BTreeMap<_, _> = all_records(&open(&file))
        .unwrap()
        .into_iter()
        .map(|(_, record)| (record.key.to_vec(), record))
        .collect();
    let at = find(&file, &value(2_500)).unwrap();
    file[at] = b'V';
    let peers: [fn(u32) -> bool; 3] =
        [|_| false, |number| number % 2 == 1, |number| number != 2_500];
    for (has, damaged_side_starts) in peers.into_iter().flat_map(|has| [(has, true), (has, false)])
    {
        let (damaged, peer) = (open(&file), SimDisk::default().options().open(STORE).unwrap());
        load(&peer, (0..RECORDS).filter(|&number| has(number)));
        let before = peer.len().unwrap();
        let result =
            if damaged_side_starts { damaged.reconcile(&peer) } else { peer.reconcile(&damaged) };
        let error = result.expect_err("the sync needs the damaged leaf");
        assert!(error.to_string().contains("damaged"), "{error}");
        assert_sound(&peer);
        assert!(peer.len().unwrap() >= before);
        assert!(peer.records(..).map(Result::unwrap).all(|record| truth[&*record.key] == record));
    }
}

#[test]
fn salvage_then_sync_restores_a_damaged_leaf() {
    let disk = loaded_disk(RECORDS);
    let store = disk.options().open(STORE).unwrap();
    store.remove(key(10)).unwrap();
    store.open_tree("other").unwrap().insert("large", vec![3; 50_000]).unwrap();
    // The lost records are older than this horizon, and must not be held back for it.
    store.purge(Version::from_micros(1_000_000)).unwrap();
    let sound = disk.contents(STORE);
    let leaf = page_with(&sound, &value(2_500));
    let (salvaged, lost) = salvage(&wipe(&sound, [leaf]));

    assert_eq!(lost.len(), 1, "{lost:?}");
    for number in 0..RECORDS {
        let was_in_leaf = find(&sound[span(leaf)], &value(number)).is_some();
        assert_eq!(covers(&lost, &key(number)), was_in_leaf);
        let expected = store.get_record(key(number)).unwrap().filter(|_| !was_in_leaf);
        assert_eq!(salvaged.get_record(key(number)).unwrap(), expected);
    }
    assert_sync_restores(&salvaged, &sound);
}

#[test]
fn salvage_finds_the_leaves_under_a_damaged_branch_or_root() {
    let sound = loaded_disk(RECORDS).contents(STORE);
    let (roots, branches) = (pages_at(&sound, 2), pages_at(&sound, 1));
    for pages in [vec![branches[1]], roots.clone(), [roots, branches].concat()] {
        let (salvaged, _) = salvage(&wipe(&sound, pages.clone()));
        assert!(
            all_records(&salvaged).unwrap() == all_records(&open(&sound)).unwrap(),
            "{pages:?}"
        );
    }
}

#[test]
fn salvage_finds_the_leaves_without_the_header_the_root_slots_or_the_list_of_trees() {
    let sound = loaded_disk(RECORDS).contents(STORE);
    let is_list = |&page: &usize| find(&sound[span(page)], b"value/").is_none();
    let list: Vec<_> = pages_at(&sound, 0).into_iter().filter(is_list).collect();
    for pages in [vec![0], vec![1], vec![2], vec![1, 2], list] {
        let (salvaged, _) = salvage(&wipe(&sound, pages.clone()));
        assert!(
            all_records(&salvaged).unwrap() == all_records(&open(&sound)).unwrap(),
            "{pages:?}"
        );
    }
}

/// Free pages hold old leaves, and those of a transaction that never committed.
#[test]
fn whichever_page_is_lost_salvage_then_sync_restores_the_store() {
    let disk = loaded_disk(300);
    let store = disk.options().cache_bytes(0).open(STORE).unwrap();
    for round in 0..12 {
        store.insert(key(round * 23), vec![round as u8; 500 * round as usize]).unwrap();
        store.remove(key(round * 23 + 1)).unwrap();
        store.open_tree("other").unwrap().insert(key(round), value(round)).unwrap();
    }
    let mut txn = store.write().unwrap();
    (0..300).for_each(|number| txn.insert(key(number), "never committed".repeat(10)).unwrap());
    assert_eq!(txn.iter().count(), 300);
    drop(txn);

    let sound = disk.contents(STORE);
    assert!(sound.len() / PAGE_BYTES > FRONT_PAGES + 10);
    for page in 0..sound.len() / PAGE_BYTES {
        let (salvaged, lost) = salvage(&wipe(&sound, [page]));
        println!("without page {page}");
        let is_whole = all_records(&salvaged).unwrap() == all_records(&store).unwrap();
        assert!(is_whole || !lost.is_empty(), "a loss went unreported");
        assert_sync_restores(&salvaged, &sound);
    }
}

#[test]
fn salvage_keeps_what_is_left_of_a_store_cut_short() {
    let sound = loaded_disk(RECORDS).contents(STORE);
    let (salvaged, lost) = salvage(&sound[..sound.len() / 2]);
    assert!(!lost.is_empty());
    assert!(salvaged.len().unwrap() > u64::from(RECORDS) * 2 / 5);
    assert_sync_restores(&salvaged, &sound);
}

/// Without the list of free pages, nothing tells a leaf from the one that it replaced.
#[test]
fn leaves_that_may_be_outdated_go_to_a_second_store() {
    // The updates scatter too many free pages for the root slot to list.
    let disk = loaded_disk(60_000);
    let store = disk.options().open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    (0..60_000).step_by(70).for_each(|number| txn.insert(key(number), "updated").unwrap());
    txn.commit().unwrap();
    let sound = disk.contents(STORE);
    let has_records = |&page: &usize| find(&sound[span(page)], b"value/").is_some();
    let others = (FRONT_PAGES..sound.len() / PAGE_BYTES).filter(|page| !has_records(page));
    let file = wipe(&sound, others);

    let disk = SimDisk::with_file(STORE, &file);
    let (salvaged, lost) = salvage_on(&disk, &file);
    assert!(lost.iter().any(|damage| damage.detail.contains("salvaged.rkv.doubtful")), "{lost:?}");
    let doubtful = disk.options().create(false).open("salvaged.rkv.doubtful").unwrap();
    assert_eq!(salvaged.len().unwrap() + doubtful.len().unwrap(), 60_000);
    assert_eq!(doubtful.get(key(70)).unwrap().unwrap(), "updated");
    assert_sync_restores(&salvaged, &sound);
}

#[test]
fn a_tree_that_lost_its_name_is_kept_apart_and_does_not_spread() {
    let disk = SimDisk::default();
    let store = disk.options().open(STORE).unwrap();
    store.open_tree("only-mention").unwrap().insert("key", "value").unwrap();
    let sound = disk.contents(STORE);
    let file = wipe(&sound, [page_with(&sound, b"only-mention")]);

    let disk = SimDisk::with_file(STORE, &file);
    assert_sync_restores(&salvage_on(&disk, &file).0, &sound);
    let doubtful = disk.options().create(false).open("salvaged.rkv.doubtful").unwrap();
    let records = all_records(&doubtful).unwrap();
    assert!(
        matches!(&records[..], [(tree, record)] if tree.starts_with(b"unnamed-") && record.key == "key")
    );
}

#[test]
fn an_old_deferred_commit_is_not_taken_for_the_latest() {
    let disk = loaded_disk(100);
    disk.options().durability(Durability::Deferred).open(STORE).unwrap().insert("a", "b").unwrap();
    let store = disk.options().open(STORE).unwrap();
    (100..150).for_each(|number| store.insert(key(number), value(number)).unwrap());
    let (salvaged, _) = salvage(&wipe(&disk.contents(STORE), [1, 2]));
    assert!(all_records(&salvaged).unwrap() == all_records(&store).unwrap());
}

#[test]
fn losing_a_slot_with_its_mark_is_an_error_and_not_a_step_back() {
    let disk = loaded_disk(100);
    let store = disk.options().open(STORE).unwrap();
    // One of the two commits is the latest in slot 1, which begins right after both marks.
    for number in [100, 101] {
        store.insert(key(number), value(number)).unwrap();
        let mut file = disk.contents(STORE);
        file[15 * 512..18 * 512].fill(0);
        let error = SimDisk::with_file(STORE, &file).options().open(STORE).unwrap_err();
        assert!(error.to_string().contains("damaged"), "{error}");
        assert!(all_records(&salvage(&file).0).unwrap() == all_records(&store).unwrap());
    }
}

#[test]
fn salvage_gets_past_a_read_error_in_the_first_pages() {
    let sound = loaded_disk(100).contents(STORE);
    let mut failed_reads = 0;
    for calls in 1..12 {
        let disk = SimDisk::with_file(STORE, &sound);
        disk.plan(Fault::Io, calls, fastrand::Rng::with_seed(0));
        let result = disk.options().salvage(STORE, "salvaged.rkv");
        if disk.heal() == Some(crate::sim::Call::Read) {
            failed_reads +=
                usize::from(result.is_ok_and(|lost| lost[0].detail.contains("cannot read")));
        }
    }
    assert!(failed_reads >= 2);
}
