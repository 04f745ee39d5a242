//! Stores that all follow each other, so that every record has several ways to each.

use std::time::Duration;

use rangekv::SyncOptions;

use crate::pair::*;
use crate::support::*;

#[test]
fn a_mesh_moves_little_more_than_each_value_once_to_each_store() {
    for (count, writers, bytes) in [(3, 1, 1000), (4, 4, 1000), (4, 4, 200_000)] {
        let stores = Vec::from_iter((0..count).map(|_| empty()));
        let links = (0..count).flat_map(|one| (0..one).map(move |other| (one, other)));
        let mut pairs = Vec::from_iter(
            links.map(|(one, other)| Pair::live(&stores[one], &stores[other], &SyncOptions::new())),
        );
        let mut moved = 0;
        for number in 0..40 {
            stores[number % writers]
                .insert(number.to_string(), noise(number as u64, bytes))
                .unwrap();
            // All links carry a frame at the same time, so that ways cross.
            for _ in 0..100 {
                let mut frames = Vec::new();
                for pair in &mut pairs {
                    pair.now += Duration::from_millis(1);
                    for (is_ours, session) in [(true, &mut pair.ours), (false, &mut pair.theirs)] {
                        frames.push((
                            is_ours,
                            Vec::from_iter(std::iter::from_fn(|| {
                                session.poll_frame(pair.now).unwrap()
                            })),
                        ));
                    }
                }
                for (index, (is_ours, frames)) in frames.into_iter().enumerate() {
                    let pair = &mut pairs[index / 2];
                    for frame in frames {
                        moved += frame.len();
                        if is_ours { &mut pair.theirs } else { &mut pair.ours }
                            .handle_frame(&frame)
                            .unwrap();
                    }
                }
            }
        }
        assert!(
            stores.iter().all(|store| store.len().unwrap() == 40 && are_equal(store, &stores[0]))
        );
        let least = 40 * bytes * (count - 1);
        assert!(moved < least * 14 / 10, "{moved} for {least}");
    }
}
