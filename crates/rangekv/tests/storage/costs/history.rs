//! What a small commit or an opening costs does not grow with what the store has been through.

use fastrand::Rng;
use rangekv::Durability;

use crate::sim::SimDisk;
use crate::support::{STORE, assert_sound, commit, key};

#[test]
fn small_commits_cost_about_the_same_with_a_long_free_list_whoever_made_the_last() {
    const VALUES: u32 = 20_000;
    let [short, long] = [false, true].map(|fragmented| {
        let disk = SimDisk::default();
        let stores = [(); 2].map(|()| disk.another_process().options().open(STORE).unwrap());
        let mut txn = stores[0].write().unwrap();
        (0..VALUES).for_each(|number| txn.insert(key(number), [0; 3_000]).unwrap());
        txn.commit().unwrap();
        let doomed = (0..VALUES / 2).map(|number| if fragmented { 2 * number } else { number });
        commit(&stores[0], doomed, None).unwrap();
        let mut rng = Rng::with_seed(0);
        let mut small_commits = |count: usize| {
            for store in stores.iter().cycle().take(count) {
                store.insert(key(rng.u32(..200) * 2), "small").unwrap();
            }
            (disk.bytes_read() + disk.bytes_written(), stores[0].file_bytes().unwrap())
        };
        let (before, after) = (small_commits(200), small_commits(600));
        assert!(after.1 <= before.1 + 100_000, "the file grew from {} to {}", before.1, after.1);
        assert_sound(&stores[0]);
        after.0 - before.0
    });
    assert!(long < short * 9 / 8, "bytes read and written: {short}, then {long}");
}

#[test]
fn an_opening_checks_a_bounded_amount_after_deferred_commits() {
    for value_bytes in [1 << 20, 40 << 20] {
        let disk = SimDisk::default();
        let store = disk.options().durability(Durability::Deferred).open(STORE).unwrap();
        let count = (60u32 << 20).div_ceil(value_bytes);
        (0..count).for_each(|at| store.insert(key(at), vec![0; value_bytes as usize]).unwrap());

        let killed = SimDisk::holding(disk.media());
        let reader = killed.options().read_only(true).open(STORE).unwrap();
        assert_eq!(reader.len().unwrap(), u64::from(count));
        assert!(killed.bytes_read() < 17 << 20, "{} bytes read", killed.bytes_read());
        assert_eq!(killed.bytes_written(), 0);
    }
}

#[test]
fn deferred_commits_that_replace_each_other_are_never_synced() {
    let disk = SimDisk::default();
    let store = disk.options().durability(Durability::Deferred).open(STORE).unwrap();
    disk.after_each_sync(|| panic!("a sync"));
    (0..40).for_each(|_| store.insert("key", vec![0; 1 << 20]).unwrap());
    disk.after_each_sync(|| {});
}
