//! Transactions and compare-and-swap.

use crate::support::*;

#[test]
fn a_transaction_begun_at_a_named_tree_comes_back_to_it() {
    let store = quick().temporary().unwrap();
    let tree = store.open_tree("t").unwrap();
    let mut txn = tree.write().unwrap();
    txn.open_tree("").unwrap().insert("k", "default").unwrap();
    txn.insert("k", "named").unwrap();
    txn.commit().unwrap();
    assert_eq!(text(&store, "k").unwrap(), "default");
    assert_eq!(text(&tree, "k").unwrap(), "named");
}

#[test]
fn a_transaction_scans_its_own_writes() {
    let store = quick().temporary().unwrap();
    fill(&store, 0..3);
    let mut txn = store.write().unwrap();
    txn.remove(key(1)).unwrap();
    txn.insert(key(5), "").unwrap();
    txn.insert("other", "").unwrap();
    let keys = txn.scan_prefix("key/").keys();
    let keys: Vec<_> = keys.map(|key| key.unwrap().to_vec()).collect();
    assert_eq!(keys, [0, 2, 5].map(|number| key(number).into_bytes()));
    assert_eq!(txn.iter().count(), 4);
    drop(txn);
    assert_eq!(store.len().unwrap(), 3);
}

#[test]
fn loading_a_dump_with_repeated_keys_twice_gives_the_same_records_and_count() {
    let store = quick().temporary().unwrap();
    for _ in 0..2 {
        let mut txn = store.write().unwrap();
        for (key, value, version) in [("a", "1", 9), ("b", "2", 5), ("a", "3", 8), ("a", "4", 7)] {
            txn.insert_at(key, value, at(version)).unwrap();
        }
        assert_eq!(txn.repeated_keys().unwrap(), 2);
        txn.commit().unwrap();
        assert_eq!((text(&store, "a").unwrap(), version(&store, "a")), ("4".into(), 7));
    }
}

#[test]
fn compare_and_swap_tells_an_empty_value_from_none() {
    let store = quick().temporary().unwrap();
    let swap = |old: Option<&str>, new: Option<&str>| {
        let swapped = store.compare_and_swap("k", old, new).unwrap();
        swapped.map_err(|error| error.current.map(|value| value.to_vec()))
    };
    assert_eq!(swap(None, None), Ok(()));
    assert!(contents(&store).is_empty());
    assert_eq!(swap(Some(""), Some("x")), Err(None));
    assert_eq!(swap(None, Some("")), Ok(()));
    assert_eq!(swap(None, Some("x")), Err(Some(vec![])));
    assert_eq!(swap(Some(""), None), Ok(()));
    assert_eq!(text(&store, "k"), None);
    assert_eq!(swap(None, Some("again")), Ok(()));
}

#[test]
fn concurrent_compare_and_swap_loses_no_increment() {
    let store = quick().temporary().unwrap();
    let increment = || loop {
        let old = text(&store, "n");
        let new = old.as_ref().map_or(1, |n| n.parse::<u32>().unwrap() + 1);
        let swapped = store.compare_and_swap("n", old, Some(new.to_string()));
        if swapped.unwrap().is_ok() {
            break;
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..50).for_each(|_| increment()));
        }
    });
    assert_eq!(text(&store, "n").unwrap(), "200");
}

#[cfg(target_os = "linux")] // The counters come from /proc.
#[test]
fn contains_key_reads_no_value() {
    let store = quick().temporary().unwrap();
    let large = vec![7; 4 << 20];
    store.insert("committed", &large).unwrap();
    store.insert("removed", &large).unwrap();
    let mut txn = store.write().unwrap();
    txn.insert("pending", &large).unwrap();
    txn.remove("removed").unwrap();

    let before = thread_io("rchar");
    let found = ["committed", "pending", "removed", "absent"].map(|key| txn.contains_key(key));
    assert_eq!(found.map(Result::unwrap), [true, true, false, false]);
    assert!(thread_io("rchar") - before < 64 << 10);
    txn.get("committed").unwrap();
    assert!(thread_io("rchar") - before >= 4 << 20);
}
