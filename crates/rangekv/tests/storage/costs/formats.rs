//! What format 3 costs against format 2, on the same work.
//!
//! The ignored test prints times and sizes from alternating runs. `RANGEKV_RECORDS` and
//! `RANGEKV_ROUNDS` set their size and number:
//!
//! `cargo test --release -p rangekv --test storage costs::formats -- --ignored --nocapture`

use std::hint::black_box;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rangekv::{Durability, Options, Store};

use crate::support::assert_sound;

/// The bytes of a key and of a value.
type Shape = (usize, usize);

/// A step's name, its time, and after it the file's bytes and the pages in use.
type Row = (&'static str, Duration, [u64; 2]);

/// A function of its own, for a profiler to count by.
#[inline(never)]
fn timed(work: &mut dyn FnMut()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn run(format: u32, (key_bytes, value_bytes): Shape, records: usize) -> Vec<Row> {
    let (mut rng, value, mut rows) = (Rng::with_seed(0), vec![7; value_bytes], Vec::new());
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    // Syncs take the same time in both formats, and would only hide a difference.
    let options = Options::new().format(format).durability(Durability::Deferred);
    let mut keys = vec![0; records * key_bytes];
    rng.fill(&mut keys);
    let keys: Vec<_> = keys.chunks(key_bytes).collect();
    let mut sorted = keys.clone();
    sorted.sort();
    let write = |store: &Store, keys: &[&[u8]], batch| {
        for keys in keys.chunks(batch) {
            let mut txn = store.write().unwrap();
            keys.iter().for_each(|key| txn.insert(key, &value).unwrap());
            txn.commit().unwrap();
        }
    };
    let mut step = |name, store: &Store, work: &mut dyn FnMut()| {
        let (time, pages_read) = (timed(work), store.pages_read());
        store.flush().unwrap();
        assert_sound(store);
        rows.push((name, time, [store.file_bytes().unwrap(), store.pages_read() - pages_read]));
    };
    let (most, rest) = keys.split_at(records - records / 20);
    let [a, b, c] = ["a", "b", "c"].map(|name| options.open(folder.path().join(name)).unwrap());
    step("load in one commit", &a, &mut || write(&a, &keys, records));
    step("load in order, by 1,000", &b, &mut || write(&b, &sorted, 1_000));
    step("load at random, by 1,000", &c, &mut || write(&c, most, 1_000));
    step("single inserts", &c, &mut || write(&c, rest, 1));
    step("single overwrites", &c, &mut || write(&c, &keys[..rest.len()], 1));
    let snapshot = c.snapshot().unwrap();
    step("gets", &c, &mut || keys.iter().for_each(|key| drop(black_box(snapshot.get(key)))));
    step("scans", &c, &mut || {
        (0..5).for_each(|_| snapshot.iter().for_each(|it| drop(black_box(it))))
    });
    drop(snapshot);
    step("compaction", &c, &mut || c.compact().unwrap());
    b.compact().unwrap();
    step("single overwrites of full leaves", &b, &mut || write(&b, rest, 1));
    rows
}

#[test]
fn format_3_takes_few_more_pages() {
    let [old, new] = [2, 3].map(|format| run(format, (16, 100), 20_000));
    for ((name, _, old), (_, _, new)) in old.into_iter().zip(new) {
        // A full leaf that has no room for its numbers is spread over a sixth more pages.
        let percent = if name.ends_with("full leaves") { 117 } else { 103 };
        assert!(new[1] * 100 <= old[1] * percent, "{name}: {new:?}, against {old:?}");
    }
}

#[test]
#[ignore = "it measures, and wants a quiet machine"]
fn compare_formats_2_and_3() {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (records, rounds) = (setting("RANGEKV_RECORDS", 300_000), setting("RANGEKV_ROUNDS", 5));
    for shape in [(16, 100), (8, 8)] {
        let mut runs = [Vec::new(), Vec::new()];
        for round in 0..rounds {
            for which in [round % 2, 1 - round % 2] {
                runs[which].push(run(2 + which as u32, shape, records));
            }
        }
        println!(
            "\n{records} records of {shape:?} bytes, best of {rounds}: format 2, and 3 against it"
        );
        for row in 0..runs[0][0].len() {
            let best = |runs: &Vec<Vec<Row>>| runs.iter().map(|rows| rows[row]).min().unwrap();
            let [(name, time, old), (_, new_time, new)] = runs.each_ref().map(best);
            let slower = 100.0 * (new_time.div_duration_f64(time) - 1.0);
            let [bytes, pages] = [0, 1].map(|at| {
                format!("{:>11} {:+5.1}%", old[at], 100.0 * (new[at] as f64 / old[at] as f64 - 1.0))
            });
            println!("{name:<33}{time:>9.1?} {slower:+6.1}% {bytes} bytes {pages} pages");
        }
    }
}
