//! When frames are packed, what that saves and costs, and packed frames that lie.

use fastrand::Rng;
use rangekv::{AnswerOptions, MAX_FRAME_BYTES, Session, Store, SyncOptions};

use super::{empty, prose, watched_sync};
use crate::support::*;

const ALONE: u8 = 32;
const FIRST: u8 = 33;
const MORE: u8 = 34;

fn store_with(count: usize, mut value: impl FnMut(usize) -> Vec<u8>) -> Store {
    store_of(
        &(0..count).map(|index| (place(format!("{index:08}")), (1, Some(value(index))))).collect(),
    )
}

fn copy_bytes(source: &Store, options: &SyncOptions) -> u64 {
    let copy = empty();
    let report = sync(&copy, source, options);
    assert!(contents(&copy) == contents(source));
    traffic(&report)
}

#[test]
fn text_shrinks_unless_either_side_says_no_or_is_older_or_in_this_process() {
    let rng = &mut Rng::with_seed(0);
    let (source, options) = (store_with(2000, |_| prose(rng, 500)), SyncOptions::new());
    let packed = copy_bytes(&source, &options);
    assert!(packed < 300_000, "{packed}");
    let lines = Vec::from_iter(include_str!("../../../../../docs/internals/protocol.md").lines());
    let real = store_with(4000, |index| lines[index * index % lines.len()].into());
    assert!(copy_bytes(&real, &options.clone().metered(true)) < copy_bytes(&real, &options));

    let mut refusing = [
        Session::reconcile(&empty(), &options).unwrap(),
        Session::answer(&source, &AnswerOptions::new().compress(false)),
    ];
    carry(&mut refusing, |_, _| true).unwrap();
    let plain = [
        copy_bytes(&source, &options.clone().compress(false)),
        copy_bytes(&source, &options.clone().offer_protocol(2)),
        traffic(&refusing[0].report()),
        traffic(&empty().reconcile(&source).unwrap()),
    ];
    assert!(plain.iter().all(|bytes| *bytes > 1_000_000), "{plain:?}");
}

#[test]
fn noise_costs_next_to_nothing_and_keeps_no_text_from_shrinking() {
    let rng = &mut Rng::with_seed(1);
    for (count, bytes) in [(3, 200), (40_000, 100), (8, 500_000)] {
        let source = store_of(&random_records(rng, count, bytes));
        let [packed, plain] =
            [true, false].map(|it| copy_bytes(&source, &SyncOptions::new().compress(it)));
        assert!(packed * 1000 <= plain * 1001, "{packed} for {plain}");
    }
    let mixed =
        store_with(
            120,
            |index| if index % 40 < 30 { noise(rng, 50_000) } else { prose(rng, 50_000) },
        );
    let bytes = copy_bytes(&mixed, &SyncOptions::new());
    assert!(bytes < 90 * 50_100 + 30 * 15_000, "{bytes}");
}

#[test]
fn the_window_spans_frames() {
    let repeated = prose(&mut Rng::with_seed(2), 40_000);
    let (report, kinds) =
        watched_sync(&empty(), &store_with(100, |_| repeated.clone()), &SyncOptions::new());
    assert!(traffic(&report) < 20_000 && kinds.contains(&MORE), "{report:?}");
}

#[test]
fn copies_of_noise_shrink_even_after_much_that_did_not() {
    let rng = &mut Rng::with_seed(3);
    let pairs = Vec::from_iter((0..20).map(|index| noise(rng, 200_000 + index)));
    let source = store_with(100, |index| match index.checked_sub(60) {
        None => noise(rng, 100_000),
        Some(index) => pairs[index / 2].clone(),
    });
    let bytes = copy_bytes(&source, &SyncOptions::new());
    assert!(bytes < 6_000_000 + 23 * 200_000, "{bytes}");
}

/// A zstd frame with a window of `1 << window_log`, of blocks that each repeat one byte.
fn runs(kind: u8, window_log: u8, blocks: &[(u8, usize)]) -> Vec<u8> {
    let mut frame = vec![kind, 0x28, 0xb5, 0x2f, 0xfd, 0, (window_log - 10) << 3];
    for (index, &(byte, count)) in blocks.iter().enumerate() {
        let is_last = kind == ALONE && index + 1 == blocks.len();
        frame.extend(&(count << 3 | 2 | usize::from(is_last)).to_le_bytes()[..3]);
        frame.push(byte);
    }
    frame
}

#[test]
fn a_packed_frame_is_bounded_in_window_and_output_and_hides_no_end() {
    let too_much = [(RECORDS, 1), (0, MAX_FRAME_BYTES)];
    let cases = [
        (runs(FIRST, 17, &too_much), "oversized frame"),
        (runs(FIRST, 17, &[(0, 1 << 17); 10_000]), "oversized frame"),
        (runs(ALONE, 17, &too_much), "oversized frame"),
        (runs(ALONE, 17, &[(0, 1 << 17); 10_000]), "malformed packed frame"),
        (runs(FIRST, 22, &[(RECORDS, 1)]), "malformed packed frame"),
        (runs(MORE, 17, &[(RECORDS, 1)]), "malformed packed frame"),
        (runs(ALONE, 17, &[(END, 1), (0, 5)]), "malformed packed frame"),
        (runs(ALONE, 17, &[(ALONE, 9)]), "malformed packed frame"),
        (vec![ALONE], "malformed packed frame"),
        // With a sound wrapping, it is what is inside that is refused.
        (runs(FIRST, 21, &[(RECORDS, 1)]), "malformed record"),
    ];
    let source = store_with(1, |_| Vec::new());
    for (packed, expected) in cases {
        let link = |_, frame: &mut Vec<u8>| {
            if frame[0] == RECORDS {
                frame.clone_from(&packed);
            }
            true
        };
        let error = carry(&mut sessions(&empty(), &source, &SyncOptions::new()), link).unwrap_err();
        assert!(error.to_string().ends_with(expected), "{error}, for {expected}");
    }
}
