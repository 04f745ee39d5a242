//! The step to format 2: when it is taken, when it is refused, and crashes and damage around it.

use std::time::Duration;

use fastrand::Rng;
use rangekv::{Durability, Error, StorageError, Store, Version};
use rangekv_tree::{Disk, DiskFile};

use crate::pages::{page_with, pages_at, span};
use crate::sim::{Fault, SimDisk};
use crate::support::{STORE, assert_sound, key, load, seeds, value};

/// A first use of format 2, and whether a store shows its effect.
type FirstUse = (fn(&Store) -> rangekv::Result<()>, fn(&Store) -> bool);

const FIRST_USES: &[FirstUse] = &[
    (
        |store| store.open_local_tree("t")?.insert("k", "v"),
        |store| store.open_local_tree("t").unwrap().contains_key("k").unwrap(),
    ),
    (|store| store.evict(..key(50)).map(drop), |store| store.len().unwrap() == 50),
    (|store| store.drop_tree("t").map(drop), |store| store.tree_names().unwrap().len() == 1),
    (
        |store| store.open_index("i", "v1", |_, value| [value.to_vec()]).map(drop),
        |store| store.index_names().unwrap().len() == 1,
    ),
];

fn format_1_disk() -> SimDisk {
    let disk = SimDisk::default();
    let store = disk.options().format(1).open(STORE).unwrap();
    load(&store, 0..100);
    store.open_tree("t").unwrap().insert("k", "v").unwrap();
    disk
}

fn format(disk: &SimDisk, path: &str) -> u8 {
    disk.contents(path)[8]
}

/// The bytes that release 0.1 locks while it opens a file for writing, and from then on.
const GATE: u64 = 1 << 62;
const PRESENT: u64 = GATE + 1;

fn old_handle_holding(disk: &SimDisk, byte: u64) -> Box<dyn DiskFile> {
    let file = Disk::open(&disk.another_process(), STORE.as_ref(), true).unwrap();
    assert!(file.try_lock(byte, byte == GATE).unwrap());
    file
}

#[test]
fn release_0_1_cannot_recover_the_file_under_a_writer_or_once_it_has_format_2() {
    let disk = format_1_disk();
    let store = disk.options().lock_timeout(Duration::ZERO).open(STORE).unwrap();
    let old = old_handle_holding(&disk, GATE);
    let would_recover = || old.locked_by_others(PRESENT..PRESENT + 1).unwrap().is_none();
    assert!(matches!(store.write(), Err(Error::Storage(StorageError::Busy { .. }))));
    old.unlock(GATE).unwrap();
    let txn = store.write().unwrap();
    assert!(!would_recover());
    drop(txn);
    assert!(would_recover());
    store.evict(..).unwrap();
    assert!(!would_recover());
}

#[test]
fn nothing_else_changes_the_format() {
    let disk = format_1_disk();
    let store = disk.options().open(STORE).unwrap();
    assert!(store.open_local_tree("t").unwrap().is_empty().unwrap());
    store.open_local_tree("t").unwrap().remove("k").unwrap();
    store.evict("none"..).unwrap();
    store.open_tree("t").unwrap().clear().unwrap();
    assert!(store.drop_tree("t").unwrap());
    store.purge(Version::from_micros(5)).unwrap();
    let mut txn = store.write().unwrap();
    txn.evict(..).unwrap();
    txn.open_local_tree("t").unwrap().insert("k", "v").unwrap();
    drop(txn);
    store.compact().unwrap();
    store.backup("backup").unwrap();
    disk.options().salvage(STORE, "salvaged").unwrap();
    assert_eq!([STORE, "backup", "salvaged"].map(|path| format(&disk, path)), [1; 3]);
}

#[test]
fn the_step_is_refused_only_while_release_0_1_may_write() {
    for (first_use, shows) in FIRST_USES {
        let disk = format_1_disk();
        let open = |read_only| disk.another_process().options().read_only(read_only).open(STORE);
        let [store, writer, reader] = [false, false, true].map(|only| open(only).unwrap());
        writer.open_tree("t").unwrap().insert("k", "before").unwrap();
        let old = old_handle_holding(&disk, PRESENT);
        let error = first_use(&store).unwrap_err();
        assert!(matches!(error, Error::Storage(StorageError::UpgradeRefused { .. })), "{error}");
        assert_eq!((format(&disk, STORE), shows(&store)), (1, false));
        drop(old);
        first_use(&store).unwrap();
        writer.open_local_tree("after").unwrap().insert("k", "v").unwrap();
        assert_eq!((format(&disk, STORE), shows(&reader)), (2, true));
        open(false).unwrap().evict(..).unwrap();
        store.backup("backup").unwrap();
        disk.options().salvage(STORE, "salvaged").unwrap();
        assert_eq!(["backup", "salvaged"].map(|path| format(&disk, path)), [2; 2]);
    }
}

#[test]
fn a_writer_that_arrives_before_the_commit_refuses_the_step_too() {
    let disk = format_1_disk();
    let store = disk.options().open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    txn.evict(..).unwrap();
    let _late = old_handle_holding(&disk, PRESENT);
    assert!(matches!(txn.commit(), Err(Error::Storage(StorageError::UpgradeRefused { .. }))));
    assert_eq!((format(&disk, STORE), store.len().unwrap()), (1, 100));
}

/// The store is sound, shows the first use only as format 2, and can still take the step.
fn assert_recovers(disk: &SimDisk, (first_use, shows): &FirstUse, acknowledged: bool) {
    let store = disk.another_process().options().open(STORE).unwrap();
    assert_sound(&store);
    assert!(if shows(&store) { format(disk, STORE) == 2 } else { !acknowledged });
    first_use(&store).unwrap();
    assert!(shows(&store) && format(disk, STORE) == 2);
}

#[test]
fn a_power_cut_at_any_call_of_the_step_loses_nothing() {
    for (seed, first_use) in
        seeds(4, 200).flat_map(|seed| FIRST_USES.iter().map(move |u| (seed, u)))
    {
        let (disk, mut rng) = (format_1_disk(), Rng::with_seed(seed));
        let durability = [Durability::Durable, Durability::Deferred][seed as usize % 2];
        let store = disk.options().durability(durability).open(STORE).unwrap();
        let ((), moments) = disk.record(|| first_use.0(&store).and(store.flush()).unwrap());
        for media in &moments {
            for _ in 0..media.outcomes_worth_trying() {
                let left = SimDisk::holding(media.after_power_cut(&mut rng));
                assert_recovers(&left, first_use, false);
            }
        }
        assert_recovers(&SimDisk::holding(disk.media().after_power_cut(&mut rng)), first_use, true);
    }
}

#[test]
fn a_failure_or_a_kill_at_any_call_of_the_step_loses_nothing() {
    let start = format_1_disk().media();
    for fault in [Fault::Io, Fault::Kill] {
        for calls in 0.. {
            let (disk, mut rng) = (SimDisk::holding(start.clone()), Rng::with_seed(calls));
            let store = disk.another_process().options().open(STORE).unwrap();
            disk.plan(fault, calls, rng.fork());
            let acknowledged = FIRST_USES[0].0(&store).is_ok();
            if disk.heal().is_none() {
                break;
            }
            drop(store);
            assert_recovers(&disk, &FIRST_USES[0], acknowledged);
            let left = SimDisk::holding(disk.media().after_power_cut(&mut rng));
            assert_recovers(&left, &FIRST_USES[0], true);
        }
    }
}

#[test]
fn a_transaction_chooses_its_own_durability() {
    use Durability::{Deferred, Durable};
    for (of_store, of_commit) in [(Deferred, Durable), (Durable, Deferred)] {
        let disk = format_1_disk();
        let store = disk.options().durability(of_store).open(STORE).unwrap();
        let mut txn = store.write().unwrap();
        txn.insert("new", "").unwrap();
        txn.commit_with(of_commit).unwrap();
        let survives = |seed| {
            let left = SimDisk::holding(disk.media().after_power_cut(&mut Rng::with_seed(seed)));
            left.options().open(STORE).unwrap().contains_key("new").unwrap()
        };
        assert_eq!((0..30).all(survives), of_commit == Durable);
        store.flush().unwrap();
        assert!((0..30).all(survives));
    }
}

#[test]
fn whichever_page_is_lost_salvage_leaks_no_local_record_and_forgets_no_eviction() {
    let disk = format_1_disk();
    let store = disk.options().open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    (500..600).for_each(|n| txn.open_local_tree("").unwrap().insert(key(n), value(n)).unwrap());
    txn.evict(..key(5)).unwrap();
    txn.drop_tree("t").unwrap();
    txn.commit().unwrap();
    drop(store);
    let file = disk.contents(STORE);
    let local_leaf = page_with(&file, &value(550));
    for page in [vec![0, 1, 2], pages_at(&file, 0), pages_at(&file, 1)].concat() {
        let disk = SimDisk::with_file(STORE, &file);
        disk.overwrite(STORE, span(page).start, &vec![0; span(page).len()]);
        let lost = disk.options().salvage(STORE, "salvaged").unwrap();
        let copy = disk.options().open("salvaged").unwrap();
        assert_sound(&copy);
        for tree in ["", "t"].map(|name| copy.open_tree(name).unwrap()) {
            assert_eq!(tree.count(key(500)..key(600)).unwrap(), 0);
            tree.purge(Version::from_micros(5_000)).unwrap();
            assert_eq!(tree.snapshot().unwrap().horizon(), None, "page {page}");
        }
        let local_keys = copy.open_local_tree("").unwrap().len().unwrap();
        assert!(local_keys == 100 || !lost.is_empty(), "page {page}");
        if page == local_leaf {
            let found = disk.options().open(STORE).unwrap().verify().unwrap();
            assert!(matches!(&lost[..], [damage] if damage.local) && found == lost, "{lost:?}");
            assert!(local_keys > 50);
        }
    }
}

#[test]
fn a_full_disk_allows_forgetting_and_reading_an_index_that_is_behind() {
    let open = |store: &Store| store.open_index("i", "v1", |_, value| [value.to_vec()]).unwrap();
    let fill = |disk: &SimDisk, store: &Store| {
        disk.leave_room(0);
        (1_000..).find(|&number| store.insert(key(number), [1; 1_000]).is_err());
    };
    for (first_use, shows) in &FIRST_USES[1..3] {
        let disk = format_1_disk();
        let store = disk.options().open(STORE).unwrap();
        fill(&disk, &store);
        first_use(&store).unwrap();
        store.evict(key(1_000)..).unwrap();
        assert!(shows(&store));
    }
    let disk = format_1_disk();
    let store = disk.options().open(STORE).unwrap();
    let index = open(&store);
    let other = disk.another_process().options().open(STORE).unwrap();
    load(&other, 100..1_000);
    fill(&disk, &other);
    store.remove(key(500)).unwrap();
    assert_eq!([499, 500].map(|n| index.get(value(n)).map(Result::unwrap).count()), [1, 0]);
}
