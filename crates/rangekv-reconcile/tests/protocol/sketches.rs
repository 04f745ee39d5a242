//! A sketch saves bytes when it decodes, and changes nothing in the result when it does not.

use fastrand::Rng;
use rangekv_reconcile::{Anchor, Config, PartKind, parts};

use crate::support::{Run, assert_union, drifted, reconcile, run_with, seeds};

fn config(anchor: Anchor, seed: u64) -> Config {
    Config::new().anchor(anchor).fast_hashing(true).seed(seed)
}

fn has_sketch(frame: &[u8]) -> bool {
    parts(frame).unwrap().iter().any(|part| matches!(part.kind, PartKind::Sketched(_)))
}

/// Whether the run ended with a sketch and its answer.
fn ended_by_sketch(run: &Run) -> bool {
    has_sketch(&run.frames[run.frames.len() - 2])
}

#[test]
fn scattered_differences_decode_and_take_fewer_bytes() {
    for seed in seeds(3) {
        let sets = drifted(&mut Rng::with_seed(seed), 50_000, [50, 50]);
        let [listed, sketched] = [Anchor::Ids, Anchor::Sketch].map(|anchor| {
            let config = config(anchor, seed).threshold(48);
            reconcile(&sets, [&config, &config])
        });
        assert!(ended_by_sketch(&sketched) && !ended_by_sketch(&listed));
        assert!(
            sketched.bytes() * 2 < listed.bytes(),
            "{} of {}",
            sketched.bytes(),
            listed.bytes()
        );
    }
}

#[test]
fn dense_differences_are_split_until_a_sketch_pays() {
    let sets = drifted(&mut Rng::with_seed(0), 30_000, [500, 500]);
    let config = config(Anchor::Sketch, 0);
    let run = reconcile(&sets, [&config, &config]);
    assert!(ended_by_sketch(&run) && run.bytes() < 100_000, "{} bytes", run.bytes());
}

#[test]
fn long_lists_of_ids_travel_as_a_sketch_unasked() {
    let sets = drifted(&mut Rng::with_seed(0), 100_000, [150, 150]);
    let config = config(Anchor::Ids, 0);
    assert!(ended_by_sketch(&reconcile(&sets, [&config, &config])));
}

#[test]
fn clusters_that_defeat_the_estimate_are_still_found() {
    let mut failures = 0;
    for seed in seeds(10) {
        let rng = &mut Rng::with_seed(seed);
        let mut sets = drifted(rng, 20_000, [5, 5]);
        // Equal numbers on both sides, so that the counts give nothing away.
        let (prefix, size) = (rng.u32(..).to_be_bytes(), rng.u16(100..600));
        for n in 0..2 * size {
            sets[usize::from(n % 2)].insert([&prefix[..], &n.to_be_bytes()].concat());
        }
        let config = config(Anchor::Sketch, seed);
        let run = reconcile(&sets, [&config, &config]);
        failures += run.frames.iter().rev().skip(2).filter(|frame| has_sketch(frame)).count();
    }
    assert!(failures > 0, "no sketch failed");
}

#[test]
fn a_damaged_sketch_is_never_believed() {
    for seed in seeds(10) {
        let rng = &mut Rng::with_seed(seed);
        let sets = drifted(rng, 20_000, [20, 20]);
        let (config, mut damaged) = (config(Anchor::Sketch, seed), 0);
        let run = run_with(&sets, [&config, &config], |frame| {
            if has_sketch(frame) {
                // The cells end the frame, and there are at least 48 of ten bytes.
                let at = frame.len() - rng.usize(1..480);
                frame[at] ^= 1 << rng.u8(..8);
                damaged += 1;
            }
        });
        assert_union(&sets, &run);
        assert!(damaged > 0 && !ended_by_sketch(&run));
    }
}

#[test]
fn a_cluster_wastes_one_small_sketch_at_most() {
    let mut sets = drifted(&mut Rng::with_seed(0), 20_000, [0, 0]);
    for n in 0..3000_u16 {
        sets[usize::from(n % 2)].insert([b"cluster".as_slice(), &n.to_be_bytes()].concat());
    }
    for seed in seeds(3) {
        let [listed, sketched] = [Anchor::Ids, Anchor::Sketch].map(|anchor| {
            let config = config(anchor, seed);
            reconcile(&sets, [&config, &config])
        });
        assert_eq!(sketched.frames.iter().filter(|frame| has_sketch(frame)).count(), 1);
        let bytes = [listed.bytes(), sketched.bytes()];
        assert!(bytes[1] < bytes[0] + 2000, "{bytes:?}");
    }
}
