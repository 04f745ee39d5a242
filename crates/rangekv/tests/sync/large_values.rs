//! A large value travels only if it wins and the receiver does not have it, and after smaller ones.

use fastrand::Rng;
use rangekv::{Direction, MAX_FRAME_BYTES, SyncOptions};

use crate::support::*;

const VALUE_BYTES: usize = 64 << 10;

fn value(rng: &mut Rng) -> Option<Vec<u8>> {
    random_records(rng, 1, VALUE_BYTES).into_values().next().unwrap().1
}

#[test]
fn values_larger_than_a_frame_arrive_first_in_the_middle_and_last() {
    // The sizes around a frame's, and one that is larger than a batch.
    for bytes in (MAX_FRAME_BYTES - 12..MAX_FRAME_BYTES).chain([5 << 20]) {
        let sized = |key: u8| {
            (place([key]), (1, Some(vec![key; if key.is_multiple_of(2) { bytes } else { 3 }])))
        };
        let records: Contents = (0..5).map(sized).collect();
        let copy = store_of(&Contents::new());
        sync(&copy, &store_of(&records), &SyncOptions::new());
        assert!(contents(&copy) == records);
    }
}

#[test]
fn the_wire_carries_little_more_than_the_winning_records() {
    let rng = &mut Rng::with_seed(0);
    let shared = random_records(rng, 100, VALUE_BYTES);
    let mut sides = [shared.clone(), shared.clone()];
    let mut winners = 0;
    for (index, (place, (version, old))) in shared.iter().enumerate().take(60) {
        let record = match index / 2 % 5 {
            0 | 1 => (version + 1, value(rng)),
            2 => (*version, value(rng)),
            3 => (version + 1, old.clone()),
            _ => (version + 1, None),
        };
        winners += u64::from(index / 2 % 5 < 3);
        sides[index % 2].insert(place.clone(), record);
    }
    sides[0].extend(random_records(rng, 4, VALUE_BYTES));
    let [here, there] = sides.each_ref().map(store_of);

    let report = sync(&here, &there, &SyncOptions::new());
    let winning_bytes = (winners + 4) * (VALUE_BYTES as u64 + 24);
    assert!(
        traffic(&report) * 100 <= winning_bytes * 105,
        "{} for {winning_bytes}",
        traffic(&report)
    );
    assert_eq!(report.sent + report.received, 64);
    assert!(contents(&here) == contents(&there));
}

#[test]
fn one_change_among_large_neighbours_moves_one_value_or_none() {
    let rng = &mut Rng::with_seed(1);
    let shared = random_records(rng, 30, VALUE_BYTES);
    let (place, (version, old)) = shared.iter().nth(11).unwrap();
    for direction in [Direction::Both, Direction::Pull, Direction::Push] {
        for (changed_side, same_value) in [(0, false), (0, true), (1, false), (1, true)] {
            let stores = [store_of(&shared), store_of(&shared)];
            let record = (version + 1, if same_value { old.clone() } else { value(rng) });
            write(&stores[changed_side], &Contents::from([(place.clone(), record.clone())]));

            let report = sync(&stores[0], &stores[1], &SyncOptions::new().direction(direction));
            let spreads = direction != [Direction::Pull, Direction::Push][changed_side];
            assert_eq!(contents(&stores[1 - changed_side])[place] == record, spreads);
            let values = u64::from(spreads && !same_value);
            assert!(traffic(&report) < values * VALUE_BYTES as u64 + 1000, "{report:?}");
        }
    }
}

#[test]
fn a_value_that_never_gets_through_keeps_no_smaller_one_back() {
    let rng = &mut Rng::with_seed(2);
    let huge = Contents::from([(place([]), (1, Some(noise(rng, 12 << 20))))]);
    for (direction, huge_side) in
        [(Direction::Pull, 1), (Direction::Push, 0), (Direction::Both, 0), (Direction::Both, 1)]
    {
        let mut smaller = [(); 2].map(|()| random_records(rng, 3000, 20));
        for side in &mut smaller {
            side.extend(random_records(rng, 3, VALUE_BYTES));
            side.extend(random_records(rng, 1, 3 << 19));
        }
        let stores = smaller.each_ref().map(store_of);
        write(&stores[huge_side], &huge);
        let options = SyncOptions::new().direction(direction);
        sync_until_cut(&stores[0], &stores[1], &options, 6 << 20);
        for sender in (0..2).filter(|&side| direction == Direction::Both || side == huge_side) {
            let arrived = contents(&stores[1 - sender]);
            assert!(
                smaller[sender].keys().all(|place| arrived.contains_key(place)),
                "{direction:?}"
            );
        }
        assert_eq!(stores[1 - huge_side].get([]).unwrap(), None);
        sync(&stores[0], &stores[1], &options);
        assert_eq!(stores[1 - huge_side].get([]).unwrap().unwrap().len(), 12 << 20);
    }
}

#[test]
fn a_cut_names_the_value_that_was_on_its_way() {
    let (here, there) = (store_of(&Contents::new()), store_of(&Contents::new()));
    there
        .open_tree("films")
        .unwrap()
        .insert("long", noise(&mut Rng::with_seed(3), 4 << 20))
        .unwrap();
    let (near, far) = link_cut_after(1 << 20);
    let answering = std::thread::spawn(move || there.answer(far));
    let error = here.reconcile(near).unwrap_err().to_string();
    assert!(error.contains("\"long\"") && error.contains("\"films\""), "{error}");
    assert!(answering.join().unwrap().is_err());
}
