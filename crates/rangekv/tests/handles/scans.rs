//! A long scan leaves the cache to the working set.

use rangekv::{Options, Store};

use crate::support::{key, load, place};

const RECORDS: u32 = 40_000;

fn pages_read_by(store: &Store, work: impl FnOnce()) -> u64 {
    let before = store.pages_read();
    work();
    store.pages_read() - before
}

#[test]
fn a_long_scan_either_way_evicts_next_to_nothing() {
    // Values in the leaves, and in pages of their own.
    for (records, value_bytes) in [(RECORDS, 200), (RECORDS / 10, 4000)] {
        let (_directory, path) = place();
        load(&Store::open(&path).unwrap(), records, value_bytes);
        let store = Options::new().cache_bytes(2 << 20).open(&path).unwrap();
        let hot = (records / 2..).step_by(4).take(250);
        let work = || hot.clone().for_each(|number| drop(store.get(key(number)).unwrap()));
        let cold = pages_read_by(&store, work);
        assert_eq!(store.iter().count(), records as usize);
        assert_eq!(store.iter().rev().count(), records as usize);
        assert_eq!(store.iter().count(), records as usize);
        let again = pages_read_by(&store, work);
        assert!(cold > 50 && again <= cold / 10, "{cold} pages, then {again}");
    }
}

#[test]
fn a_scan_that_fits_is_cached_once_it_is_repeated() {
    let (_directory, path) = place();
    load(&Store::open(&path).unwrap(), RECORDS / 4, 200);
    let store = Store::open(&path).unwrap();
    let [first, second, third] =
        [(); 3].map(|()| pages_read_by(&store, || assert!(store.iter().count() > 0)));
    assert!(second > first * 8 / 10 && third == 0, "{first}, {second}, {third}");
}

#[test]
fn a_diff_leaves_the_working_set_in_the_cache() {
    let (_directory, path) = place();
    load(&Store::open(&path).unwrap(), RECORDS / 4, 1000);
    let store = Options::new().cache_bytes(2 << 20).open(&path).unwrap();
    let other = Store::temporary().unwrap();
    load(&other, RECORDS / 4, 0);
    let hot = (RECORDS / 8..).step_by(4).take(200);
    let work = || hot.clone().for_each(|number| drop(store.get(key(number)).unwrap()));
    let cold = pages_read_by(&store, work);
    assert!(pages_read_by(&store, || drop(store.diff(&other).unwrap())) > 2000);
    let again = pages_read_by(&store, work);
    assert!(cold > 150 && again <= cold / 4, "{cold} pages, then {again}");
}
