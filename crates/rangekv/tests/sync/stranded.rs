//! A one-way sync names the records whose deletes can no longer reach its receiver.

use std::collections::BTreeSet;

use rangekv::{Direction, Side, SyncOptions};

use crate::support::*;

#[test]
fn exactly_the_live_records_that_the_sender_lacks_and_has_purged_past() {
    for_each_seed(30, |seed, rng| {
        let [receiver, sender] = drifted(rng).each_ref().map(store_of);
        for tree in ["", "a"] {
            sender.open_tree(tree).unwrap().purge(at(50)).unwrap();
        }
        let (before, source) = (contents(&receiver), contents(&sender));
        let from = [vec![], vec![100]][rng.usize(..2)].clone();
        let is_stranded = |(place, (version, value)): &(&Place, &(u64, Option<Vec<u8>>))| {
            let purged_past = place.0 != b"bb" && *version < 50;
            value.is_some() && purged_past && place.1 >= from && !source.contains_key(place)
        };
        let expected: BTreeSet<_> =
            before.iter().filter(is_stranded).map(|it| it.0.clone()).collect();

        let options = any_search(seed, rng).range(from.clone()..);
        let (report, side) = if rng.bool() {
            (sync(&receiver, &sender, &options.direction(Direction::Pull)), Side::Here)
        } else {
            let push = options.direction(Direction::Push).offer_protocol_2(true);
            (sync(&sender, &receiver, &push), Side::There)
        };
        let named = report.stranded_records.iter().inspect(|record| assert_eq!(record.side, side));
        let named: BTreeSet<_> = named.map(|it| (it.tree.to_vec(), it.key.to_vec())).collect();
        assert_eq!((report.stranded, &named), (expected.len() as u64, &expected));
        // With nothing left to send, a push still hears of them.
        let push = any_search(seed, rng).range(from.clone()..).direction(Direction::Push);
        assert_eq!(
            sync(&sender, &receiver, &push.offer_protocol_2(true)).stranded,
            report.stranded
        );
        let after = contents(&receiver);
        assert!(expected.iter().all(|place| after[place] == before[place]));
    });
}

#[test]
fn each_later_pull_names_them_again_and_the_count_passes_the_list() {
    let records = random_records(&mut fastrand::Rng::with_seed(0), 10_500, 1);
    let (copy, source) = (store_of(&records), store_of(&Contents::new()));
    source.purge(std::time::SystemTime::now().into()).unwrap();
    for _ in 0..2 {
        let report = sync(&copy, &source, &SyncOptions::new().direction(Direction::Pull));
        assert_eq!((report.stranded, report.stranded_records.len()), (10_500, 10_000));
    }
}

#[test]
fn more_purged_trees_than_protocol_1_can_list() {
    let [here, there] = [(); 2].map(|()| store_of(&Contents::new()));
    let name = |number: u32| format!("{number:0250}");
    for number in 0..4500 {
        there.open_tree(name(number)).unwrap().purge(at(50)).unwrap();
    }
    there.insert("key", "value").unwrap();
    // First only the welcome is long, and then the hello too.
    let report = sync(&here, &there, &SyncOptions::new());
    assert!(report.received == 1 && traffic(&report) < 50_000, "{report:?}");
    assert_eq!(here.open_tree(name(4499)).unwrap().snapshot().unwrap().horizon(), Some(at(50)));
    assert_eq!(sync(&here, &there, &SyncOptions::new()).round_trips, 1);

    let copy = store_of(&Contents::new());
    let mirror = SyncOptions::new().direction(rangekv::Direction::Mirror);
    copy.reconcile_with(&there, &mirror).unwrap();
    for store in [&here, &copy] {
        let diff = store.diff(&there).unwrap();
        assert!(diff.bytes_sent + diff.bytes_received < 1000, "{diff:?}");
        assert!(traffic(&store.reconcile_with(&there, &mirror).unwrap()) < 1000);
    }
}
