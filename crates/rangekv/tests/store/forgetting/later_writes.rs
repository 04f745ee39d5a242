//! What a store has forgotten does not beat its later writes, nor keep it from a horizon.

use std::time::Duration;

use rangekv::{Direction, RepairMode, Store};

use crate::support::*;

const FAR: u64 = START + 25_000 * DAY;

/// Makes a store forget its record, perhaps by way of its hub.
type Forget<'a> = &'a dyn Fn(&Store, &Store);

#[test]
fn a_write_beats_a_record_that_was_dated_ahead_and_has_gone() {
    let mirror_of = |source: Store| {
        move |store: &Store, _: &Store| {
            drop(store.reconcile_with(&source, &one_way(Direction::Mirror)).unwrap())
        }
    };
    let older = HandClock::at(START).store();
    older.open_tree("tree").unwrap().insert("key", "older").unwrap();
    let ways: [Forget<'_>; 5] = [
        &|store, hub| {
            drop(store.reconcile_with(hub, &one_way(Direction::Push).evict(true)).unwrap())
        },
        &|store, _| _ = store.open_tree("tree").unwrap().evict(..).unwrap(),
        &|store, _| _ = store.drop_tree("tree").unwrap(),
        &mirror_of(HandClock::at(START).store()),
        &mirror_of(older),
    ];
    for (way, forget) in ways.into_iter().enumerate() {
        for is_delete in [false, true] {
            let clock = HandClock::at(START);
            let (store, hub) = (clock.store(), clock.store());
            let (tree, ahead) = (store.open_tree("tree").unwrap(), at(START + HOUR / 2));
            // It must neither hide the other record, nor drag the clock along.
            store.insert_at("far", "", at(FAR)).unwrap();
            match is_delete {
                true => tree.remove_at("key", ahead),
                false => tree.insert_at("key", "first", ahead),
            }
            .unwrap();
            store.reconcile_with(&hub, &one_way(Direction::Push)).unwrap();
            forget(&store, &hub);
            tree.insert("key", "second").unwrap();
            store.reconcile_with(&hub, &one_way(Direction::Push).evict(true)).unwrap();
            assert_eq!(
                text(&hub.open_tree("tree").unwrap(), "key").as_deref(),
                Some("second"),
                "{way}"
            );
        }
    }
}

#[test]
fn a_hand_over_goes_by_what_the_hub_accepts() {
    let clock = HandClock::at(START);
    let hub = clock.options().max_clock_skew(Duration::from_micros(DAY)).temporary().unwrap();
    let (store, hand_over) = (clock.store(), one_way(Direction::Push).evict(true));
    store.insert_at("key", "first", at(START + 5 * HOUR)).unwrap();
    store.reconcile_with(&hub, &hand_over).unwrap();
    store.insert("key", "second").unwrap();
    store.reconcile_with(&hub, &hand_over).unwrap();
    assert_eq!(text(&hub, "key").unwrap(), "second");
}

#[test]
fn a_record_from_the_far_future_keeps_no_tree_from_the_hubs_horizon() {
    for far_tree in ["other", ""] {
        let clock = HandClock::at(START);
        let (store, hub) = (clock.store(), clock.store());
        fill(&store, 0..10);
        store.reconcile(&hub).unwrap();
        store.open_tree(far_tree).unwrap().insert_at("far", "", at(FAR)).unwrap();
        store.evict(..).unwrap();
        store.repair_clock(RepairMode::Checked).unwrap();
        clock.set(START + HOUR);
        hub.remove(key(3)).unwrap();
        clock.set(START + DAY);
        hub.purge(at(START + DAY)).unwrap();
        store.reconcile_with(&hub, &one_way(Direction::Pull)).unwrap();
        assert_eq!(store.snapshot().unwrap().horizon(), Some(at(START + DAY)));
    }
}

#[test]
fn a_repair_of_the_clock_does_not_let_a_handed_over_record_beat_a_later_write() {
    let clock = HandClock::at(START);
    let (store, hub, hand_over) =
        (clock.store(), clock.store(), one_way(Direction::Push).evict(true));
    store.insert_at("key", "first", at(START + HOUR / 2)).unwrap();
    store.reconcile_with(&hub, &hand_over).unwrap();
    store.repair_clock(RepairMode::Checked).unwrap();
    store.insert("key", "second").unwrap();
    store.reconcile_with(&hub, &hand_over).unwrap();
    assert_eq!(text(&hub, "key").unwrap(), "second");
}
