//! Two live sessions on a link of a set rate, in time that is set by hand.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;
use rangekv::{MAX_FRAME_BYTES, Store, SyncOptions, Version};

use crate::pair::*;
use crate::support::*;

const TICK: Duration = Duration::from_millis(5);

struct SlowLink {
    pair: Pair,
    /// The frames on their way from each side, each with when it arrives.
    queues: [VecDeque<(Instant, Vec<u8>)>; 2],
    bytes_per_second: f64,
    bytes: usize,
}

impl SlowLink {
    fn new(stores: &[Store; 2], options: &SyncOptions, bytes_per_second: f64) -> Self {
        let pair = Pair::live(&stores[0], &stores[1], options);
        Self { pair, queues: Default::default(), bytes_per_second, bytes: 0 }
    }

    fn tick(&mut self) {
        self.pair.now += TICK;
        let now = self.pair.now;
        for (side, session) in [&mut self.pair.ours, &mut self.pair.theirs].into_iter().enumerate()
        {
            loop {
                while let Some(frame) = session.poll_frame(now).unwrap() {
                    assert!(frame.len() <= MAX_FRAME_BYTES);
                    let free_at = self.queues[side].back().map_or(now, |last| last.0.max(now));
                    let takes = Duration::from_secs_f64(frame.len() as f64 / self.bytes_per_second);
                    self.bytes += frame.len();
                    self.queues[side].push_back((free_at + takes, frame));
                }
                let Some((_, frame)) = self.queues[1 - side].pop_front_if(|it| it.0 <= now) else {
                    break;
                };
                session.handle_frame(&frame).unwrap();
            }
        }
    }

    /// Gives how long it took.
    fn run_until(&mut self, mut holds: impl FnMut(&mut Self) -> bool) -> Duration {
        let started = self.pair.now;
        while !holds(self) {
            assert!(self.pair.now - started < 10 * LONG, "it never came to hold");
            self.tick();
        }
        self.pair.now - started
    }

    fn cut(&mut self) {
        self.queues = Default::default();
        self.pair.ours.restart();
        self.pair.theirs.restart();
    }
}

fn has(store: &Store, key: &str) -> bool {
    store.contains_key(key).unwrap()
}

#[test]
fn small_records_pass_a_large_value_both_ways_and_it_still_fills_the_link() {
    for (writer, rate) in [(0, 1e6), (1, 1e6), (0, 1e5)] {
        let (stores, bytes) = ([empty(), empty()], rate as usize * 8);
        let mut link = SlowLink::new(&stores, &SyncOptions::new(), rate);
        stores[writer].insert("large", noise(0, bytes)).unwrap();
        let started = link.pair.now;
        for round in 0..6 {
            link.run_until(|link| {
                link.pair.now > started + Duration::from_millis(100 + round * 1100)
            });
            let keys = ["ours", "theirs"].map(|side| format!("{side} {round}"));
            stores
                .iter()
                .zip(&keys)
                .for_each(|(store, key)| store.insert(key, noise(1, 3000)).unwrap());
            let took = link.run_until(|_| has(&stores[1], &keys[0]) && has(&stores[0], &keys[1]));
            assert!(
                took < Duration::from_secs_f64(5e5 / rate).min(Duration::from_millis(1500)),
                "{took:?}"
            );
            assert!(!has(&stores[1 - writer], "large"));
        }
        link.run_until(|_| has(&stores[1 - writer], "large"));
        assert!(
            link.pair.now - started < Duration::from_secs(9) && are_equal(&stores[0], &stores[1])
        );
    }
}

#[test]
fn they_pass_it_too_while_a_new_links_sync_brings_the_rest() {
    for writer in [0, 1] {
        let stores = [empty(), empty()];
        let mut link = SlowLink::new(&stores, &SyncOptions::new(), 1e6);
        stores[writer].insert("large", noise(0, 12_000_000)).unwrap();
        link.run_until(|link| link.bytes > 1_000_000);
        link.cut();
        for round in 0..6 {
            link.run_until(|link| link.bytes > 2_000_000 + round * 1_500_000);
            stores[round % 2].insert(round.to_string(), "small").unwrap();
            let took = link.run_until(|_| has(&stores[1 - round % 2], &round.to_string()));
            assert!(took < Duration::from_secs(1) && !link.pair.ours.is_live(), "{took:?}");
        }
        link.run_until(|link| link.pair.ours.is_live());
        assert!(are_equal(&stores[0], &stores[1]) && link.bytes < 12_300_000, "{}", link.bytes);
    }
}

#[test]
fn a_large_value_arrives_though_it_keeps_changing_and_every_small_write_passes_it() {
    for writer in [0, 1] {
        let (stores, mut value) = ([empty(), empty()], noise(0, 8_000_000));
        let mut link = SlowLink::new(&stores, &SyncOptions::new(), 1e6);
        for round in 0.. {
            value.push(0);
            stores[writer].insert("large", &value).unwrap();
            stores[round % 2].insert(round.to_string(), "small").unwrap();
            let took = link.run_until(|_| has(&stores[1 - round % 2], &round.to_string()));
            assert!(
                took < Duration::from_secs(1) && link.bytes < 9_000_000,
                "{took:?} {}",
                link.bytes
            );
            if has(&stores[1 - writer], "large") {
                break;
            }
            (0..20).for_each(|_| link.tick());
        }
        link.run_until(|_| are_equal(&stores[0], &stores[1]));
        assert!(link.bytes < 9_000_000, "{}", link.bytes);
    }
}

#[test]
fn a_first_sync_ends_though_both_sides_never_stop_writing() {
    for (writer, bytes) in [(0, 3_000_000), (1, 3_000_000), (1, 10)] {
        let (stores, mut value) = ([empty(), empty()], noise(1, 8000));
        stores.iter().for_each(|store| store.insert("0", &value).unwrap());
        let mut link = SlowLink::new(&stores, &SyncOptions::new(), 2e6);
        stores[writer].insert("large", noise(0, bytes)).unwrap();
        link.cut();
        let (started, mut round) = (link.pair.now, 0);
        link.run_until(|link| {
            round += 1;
            value[round % 8000] ^= 1;
            stores[round % 2].insert((round % 4).to_string(), &value).unwrap();
            assert!(link.pair.now - started < Duration::from_secs(4));
            link.pair.ours.is_live()
        });
        assert!(has(&stores[1 - writer], "large"));
        link.run_until(|_| are_equal(&stores[0], &stores[1]));
    }
}

#[test]
fn a_reply_to_a_record_that_has_just_come_passes_too() {
    let stores = [empty(), empty()];
    let mut link = SlowLink::new(&stores, &SyncOptions::new(), 1e6);
    stores[1].insert("large", noise(0, 5_000_000)).unwrap();
    stores[1].insert("order", "open").unwrap();
    link.cut();
    link.run_until(|_| has(&stores[0], "order"));
    stores[0].remove("order").unwrap();
    assert!(link.run_until(|_| !has(&stores[1], "order")) < Duration::from_secs(1));
}

#[test]
fn of_two_links_one_brings_a_large_value_and_the_other_takes_over_if_that_hangs() {
    for hangs in [false, true] {
        let (here, value) = (empty(), noise(0, 14_000_000));
        let options = SyncOptions::new().timeout(Duration::from_secs(2));
        let [mut first, mut second] = [(); 2].map(|()| {
            let stores = [here.clone(), empty()];
            let link = SlowLink::new(&stores, &options, 2e6);
            stores[1].insert_at("large", &value, Version::from_micros(1)).unwrap();
            link
        });
        let asked = second.pair.theirs.checkpoint().unwrap();
        second.run_until(|second| {
            if !hangs || first.bytes < 4_600_000 {
                first.tick();
            }
            second.pair.theirs.is_confirmed(asked).unwrap()
        });
        assert!(here.get("large").unwrap().as_deref() == Some(&value[..]));
        let moved = [first.bytes, second.bytes];
        assert!(moved[0] + moved[1] < 15_000_000 && (moved[1] > 10_000) == hangs, "{moved:?}");
        assert_eq!(here.leftover_bytes().unwrap(), 0);
    }
}

#[test]
fn a_write_is_confirmed_only_once_its_large_value_is_there_even_after_a_cut() {
    let stores = [empty(), empty()];
    let mut link = SlowLink::new(&stores, &SyncOptions::new(), 1e7);
    stores[0].insert("large", noise(0, 10_000_000)).unwrap();
    stores[0].insert("small", "").unwrap();
    let (checkpoint, mut cuts) = (link.pair.ours.checkpoint().unwrap(), 0);
    link.run_until(|link| {
        if link.bytes > 3_000_000 && cuts == 0 {
            cuts += 1;
            link.cut();
        }
        link.pair.ours.is_confirmed(checkpoint).unwrap()
    });
    assert!(cuts == 1 && are_equal(&stores[0], &stores[1]));
    assert!(link.bytes < 11_200_000, "{}", link.bytes);
    assert_eq!((link.pair.ours.take_report().sent, stores[1].leftover_bytes().unwrap()), (2, 0));
}

#[test]
fn whatever_is_written_and_wherever_the_link_is_cut_a_confirmation_is_true() {
    for seed in 0..if std::env::var_os("RANGEKV_LONG").is_some() { 500 } else { 10 } {
        println!("seed {seed}");
        let (rng, stores) = (&mut Rng::with_seed(seed), [empty(), empty()]);
        let mut link = SlowLink::new(&stores, &SyncOptions::new().compress(rng.bool()), 3e6);
        let (mut model, mut asked) = (BTreeMap::new(), VecDeque::new());
        for version in 1..150 {
            let (side, key) = (rng.usize(..2), rng.u8(..12).to_string());
            let mut value = stores[side].get(&key).unwrap().map_or_else(Vec::new, |it| it.to_vec());
            match rng.u8(..10) {
                0 => value.clear(),
                1..5 => value.extend(noise(version, 100)),
                _ => value = noise(version, [10, 3000, 40_000, 70_000, 1_200_000][rng.usize(..5)]),
            }
            stores[side].insert_at(&key, &value, Version::from_micros(version)).unwrap();
            if side == 0 && rng.bool() {
                asked.push_back((link.pair.ours.checkpoint().unwrap(), key.clone(), version));
            }
            model.insert(key, value);
            if rng.u8(..25) == 0 {
                link.cut();
            }
            for _ in 0..rng.u8(..30) {
                link.tick();
                while let Some((_, key, version)) =
                    asked.pop_front_if(|it| link.pair.ours.is_confirmed(it.0).unwrap())
                {
                    let there = stores[1].records(&key[..]..=&key[..]).next().unwrap().unwrap();
                    assert!(there.version.as_micros() >= version);
                }
            }
        }
        let holds_all = |store: &Store| {
            model.iter().all(|(key, value)| store.get(key).unwrap().as_deref() == Some(value))
        };
        let (last, started) = (link.pair.ours.checkpoint().unwrap(), link.pair.now);
        link.run_until(|link| {
            link.pair.ours.is_confirmed(last).unwrap()
                && link.queues.iter().all(VecDeque::is_empty)
                && link.pair.now > started + 2000 * TICK
        });
        assert!(stores.iter().all(holds_all));
    }
}
