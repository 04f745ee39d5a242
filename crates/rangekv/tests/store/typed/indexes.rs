//! Indexes of typed trees.

use rangekv::{Options, Result, Store};

fn keys<V>(scan: impl Iterator<Item = Result<(u32, V)>>) -> Vec<u32> {
    scan.map(|record| record.unwrap().0).collect()
}

#[test]
fn index_keys_sort_as_their_type() {
    let store = Store::temporary().unwrap();
    let readings = store.typed::<u32, (String, i32)>();
    let index = readings.open_index("by place", "v1", |_, reading| [reading]).unwrap();
    for (key, place, degrees) in [(1, "a", 300), (2, "ab", 0), (3, "a", -5), (4, "a", 20)] {
        readings.insert(&key, &(place.into(), degrees)).unwrap();
    }
    let before = index.at(&store.snapshot().unwrap()).unwrap();
    readings.remove(&1).unwrap();
    let a = |degrees| ("a".to_owned(), degrees);
    assert_eq!(keys(before.iter().rev()), [2, 1, 4, 3]);
    assert_eq!(keys(before.range(a(-5)..=a(20))), [3, 4]);
    assert_eq!(keys(index.scan_prefix(&("a".to_owned(),))), [3, 4]);
    assert_eq!(keys(index.get(&a(20))), [4]);
}

#[test]
fn a_record_that_did_not_decode_is_indexed_by_the_first_program_that_can() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path().join("a.rkv")).unwrap();
    let old = store.typed::<u32, u8>().open_index("i", "v1", |_, n| [u64::from(n)]).unwrap();
    store.typed::<u32, u64>().insert(&1, &7).unwrap();
    store.typed::<u32, u64>().insert(&2, &1_000).unwrap();
    assert_eq!((keys(old.iter()), old.skipped().count()), (vec![1], 1));
    for read_only in [true, false] {
        let upgraded = Options::new().read_only(read_only).open(store.path()).unwrap();
        let new = upgraded.typed::<u32, u64>().open_index("i", "v1", |_, n| [n]).unwrap();
        assert_eq!((keys(new.iter()), new.skipped().count()), (vec![1, 2], 0));
    }
    assert!(matches!(old.get(&1_000).next(), Some(Err(rangekv::Error::Decode { .. }))));
}
