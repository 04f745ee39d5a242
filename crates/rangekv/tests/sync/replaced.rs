//! What a sync overwrites or deletes is counted, and handed over before the commit.

use std::io;
use std::sync::{Arc, Mutex};

use rangekv::{Direction, Error, Side, SyncError, SyncOptions};

use crate::support::*;

#[test]
fn each_replaced_record_is_given_while_it_is_still_there() {
    for_each_seed(20, |seed, rng| {
        let [here, there] = drifted(rng).each_ref().map(store_of);
        let (before, saved) = (contents(&here), Arc::new(Mutex::new(Contents::new())));
        let (store, sink) = (here.clone(), saved.clone());
        let direction = [Direction::Both, Direction::Pull, Direction::Mirror][rng.usize(..3)];
        let options = any_search(seed, rng).direction(direction).max_delete(u64::MAX);
        let options = options.on_replace(move |records| {
            for record in records {
                let now = store.open_tree(&record.tree).unwrap().get(&record.key).unwrap();
                assert_eq!(now.as_ref(), Some(&record.value));
                let old = (record.version.as_micros(), Some(record.value.to_vec()));
                sink.lock().unwrap().insert((record.tree.to_vec(), record.key.to_vec()), old);
            }
            Ok(())
        });
        let report = here.reconcile_with(&there, &options).unwrap();
        let (mut expected, after) = (before, contents(&here));
        expected.retain(|place, old| old.1.is_some() && after.get(place) != Some(old));
        assert!(*saved.lock().unwrap() == expected);
        assert_eq!(report.replaced, expected.len() as u64);
    });
}

#[test]
fn nothing_is_replaced_that_could_not_be_saved() {
    let [here, there] =
        [1, 2].map(|n| store_of(&[(place("key"), (n, Some(vec![n as u8])))].into()));
    let options = SyncOptions::new().on_replace(|_| Err(io::ErrorKind::StorageFull.into()));
    let error = here.reconcile_with(&there, &options).unwrap_err();
    assert!(matches!(error, Error::Sync(SyncError::Save { .. })), "{error}");
    assert_eq!(here.get("key").unwrap().unwrap(), [1]);
}

#[test]
fn a_diff_names_the_side_that_a_sync_lets_win() {
    for_each_seed(10, |seed, rng| {
        let sides = drifted(rng);
        let [here, there] = sides.each_ref().map(store_of);
        let differences = diff(&here, &there, &any_search(seed, rng)).differences;
        sync(&here, &there, &SyncOptions::new());
        let after = contents(&here);
        for difference in differences {
            let place = (difference.tree.to_vec(), difference.key.to_vec());
            let [ours, theirs] = sides.each_ref().map(|side| side.get(&place));
            match difference.winner {
                Some(Side::Here) => assert_eq!(after.get(&place), ours),
                Some(Side::There) => assert_eq!(after.get(&place), theirs),
                None => assert_eq!(ours.unwrap().0, theirs.unwrap().0),
            }
        }
    });
}
