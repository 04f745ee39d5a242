//! Counts the pages that the reconciler enters through a forest, which only this module can see.

use std::collections::BTreeSet;
use std::path::Path;

use rangekv_reconcile::{Anchor, Config, Reconciler, parts};

use super::*;

const RECORDS: u64 = 30_000;

fn forest(store: &Store) -> Forest {
    Forest::open(store, &Scopes::one(&Default::default(), Flow::BOTH), true).unwrap().0
}

/// Two stores in which every `spacing`th record differs. It does so in size, so that their pages
/// end at other keys.
fn stores(folder: &Path, spacing: u64) -> [Store; 2] {
    [100, 400].map(|odd_bytes| {
        let store = Store::open(folder.join(odd_bytes.to_string())).unwrap();
        let mut txn = store.write().unwrap();
        for key in 0..RECORDS {
            let value = vec![0; if key % spacing == 0 { odd_bytes } else { 100 }];
            txn.insert_at(key.to_be_bytes(), value, Version::from_micros(1)).unwrap();
        }
        txn.commit().unwrap();
        store
    })
}

fn pages_entered(forest: &Forest) -> u64 {
    let visits = forest.walkers.0.iter().map(|walker| walker.cursor.pages_entered());
    visits.map(|visits| visits.branches + visits.leaves).sum()
}

/// With a new handle and a new cursor for each frame, the cache reads a page from the file the
/// first time that it is entered, and never again. So the two counts agree only if no page is
/// entered twice.
#[test]
fn a_frame_of_ascending_ranges_enters_each_page_at_most_once() {
    let mut sizes = BTreeSet::new();
    for spacing in [7, 100, 10_000] {
        let folder = tempfile::tempdir().unwrap();
        let stores = stores(folder.path(), spacing);

        let config = Config::new().anchor(Anchor::Ids).seed(spacing);
        let (initiator, opening) = Reconciler::initiate(forest(&stores[0]), &config).unwrap();
        let mut sides = [initiator, Reconciler::answer(forest(&stores[1]), &config)];
        let (mut next, mut side) = (Some(opening), 1);
        while let Some(frame) = next {
            let store = Store::open(stores[side].path()).unwrap();
            *sides[side].set_mut() = forest(&store);
            let before = store.pages_read();
            next = sides[side].handle_frame(&frame).unwrap();
            assert_eq!(pages_entered(sides[side].set_mut()), store.pages_read() - before);
            sizes.insert((parts(&frame).unwrap().len(), store.pages_read() - before));
            side = 1 - side;
        }
    }
    assert!(sizes.iter().any(|&(ranges, pages)| ranges > 500 && pages > 500), "{sizes:?}");
}
