//! A diff of values ignores versions, and takes a tombstone for no record.

use std::collections::BTreeMap;

use rangekv::{DifferenceKind, Error, SyncError, SyncOptions};

use crate::support::*;

#[test]
fn it_lists_the_keys_whose_live_values_differ() {
    for_each_seed(30, |seed, rng| {
        let sides = drifted(rng);
        let [here, there] = sides.each_ref().map(store_of);
        let [ours, theirs] = sides.map(|side| -> Contents {
            side.into_iter().filter_map(|(place, it)| Some((place, (0, Some(it.1?))))).collect()
        });
        let options = any_search(seed, rng).values_only(true);
        let (_, seen) = diff_over([&here, &there], &options, |_, _| true);
        assert_eq!(seen, expected_differences(&ours, &theirs));
    });
}

#[test]
fn counts_past_the_list_leave_tombstones_out_and_a_sync_refuses_it() {
    let record = |key: u32| (place(key.to_be_bytes()), (1, key.is_multiple_of(2).then(Vec::new)));
    let (here, there) = (store_of(&(0..50_000).map(record).collect()), store_of(&BTreeMap::new()));
    let options = SyncOptions::new().values_only(true);
    let report = here.diff_with(&there, &options).unwrap();
    assert_eq!((report.only_here, report.total()), (25_000, 25_000));
    assert!(report.differences.iter().all(|it| it.kind == DifferenceKind::OnlyHere));
    let refused = here.reconcile_with(&there, &options);
    assert!(matches!(refused, Err(Error::Sync(SyncError::Options { .. }))));
}
