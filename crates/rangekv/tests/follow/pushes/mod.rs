//! What travels after a commit, and what does not.

mod large_values;
mod mesh;
mod slow_link;

use std::time::Duration;

use rangekv::{AnswerOptions, Direction, LiveSession, Options, Session, SyncOptions, Version};

use crate::pair::*;
use crate::support::*;

#[test]
fn the_frames_are_those_of_the_specification() {
    frames_of(2, b"\x02rkv\x02\x01\x00");
    frames_of(3, b"\x02rkv\x03\x01\x00\x07\x01\x0c\x00\x00\x00\x01\x00");
}

fn frames_of(protocol: u8, its_welcome: &[u8]) {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::new(&here, &there, &SyncOptions::new().offer_protocol(protocol));
    let first = pair.run();
    let (hello, welcome) = (&first.0[0].1, first.0.iter().find(|it| !it.0).unwrap());
    assert_eq!((&hello[..5], &hello[17..25]), (&b"\x01rkv\x01"[..], &b"rkv2live"[..]));
    assert_eq!(welcome.1, its_welcome);
    let ready = vec![READY, 0xe0, 0xd4, 0x03];
    assert_eq!(first.0[first.0.len() - 2..], [(false, ready.clone()), (true, ready)]);

    here.insert_at("k", "red", Version::from_micros(3)).unwrap();
    let push = b"\x11\x01\x02\x00k\x06\x03red".to_vec();
    assert_eq!(pair.run().0, [(true, push), (false, vec![ACK, 0, 1, 0, 0, 0])]);

    // A digest is keyed anew for each sync, so only its length can be held to.
    let later = pair.run_for(Duration::from_secs(60));
    assert_eq!(later.0[0].1, [PING]);
    assert_eq!(later.0.iter().find(|it| it.1[0] == CHECK).unwrap().1.len(), 17);
}

#[test]
fn one_record_among_many_travels_alone_and_does_not_come_back() {
    let (here, there) = (empty(), empty());
    fill(&there, 0..3000);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().compress(false));
    for (store, by_follower) in [(&here, true), (&there, false), (&here, true)] {
        fill(store, 1500..1501);
        let said = pair.run();
        assert_eq!((said.kinds(), said.0[0].0), (vec![PUSH, ACK], by_follower));
        assert!(said.bytes() < 140, "{}", said.bytes());
        assert!(are_equal(&here, &there));
    }
    there.remove("key/000000000007").unwrap();
    here.open_tree("other").unwrap().insert("key", "value").unwrap();
    assert_eq!(pair.run().kinds(), [PUSH, ACK, PUSH, ACK]);
    assert!(are_equal(&here, &there));
    let report = pair.ours.take_report();
    assert_eq!((report.sent, report.received), (3, 3002));
}

#[test]
fn what_a_sync_brought_is_not_pushed_back() {
    // After so many there is a second sync, whose hello in protocol 3 has a bookmark.
    for (records, protocol, most) in [(10, 2, 200), (5000, 2, 200), (10, 3, 200), (5000, 3, 240)] {
        let (here, there) = (empty(), empty());
        fill(&there, 0..records);
        let said =
            Pair::new(&here, &there, &SyncOptions::new().offer_protocol(protocol).compress(false))
                .run();
        let sent: usize = said.0.iter().filter(|it| it.0).map(|it| it.1.len()).sum();
        assert!(said.count(PUSH) == 0 && sent < most, "{sent} bytes");
    }
}

#[test]
fn with_an_older_peer_a_burst_or_a_large_value_takes_a_sync() {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().offer_protocol(2));
    fill(&there, 0..1000);
    here.insert("large", vec![7; 100_000]).unwrap();
    let said = pair.run();
    assert!(said.count(PUSH) == 0 && said.count(HELLO) <= 2);
    assert!(are_equal(&here, &there) && pair.ours.is_live());
}

#[test]
fn a_slow_peer_gets_one_push_and_then_all_that_came_since() {
    let (here, there) = (empty(), empty());
    fill(&here, 0..2000);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().compress(false));
    fill(&here, 0..1);
    let push = pair.ours.poll_frame(pair.now).unwrap().unwrap();
    // With the pin gone, these commits reuse the pages that the next push would compare with.
    pair.now += Duration::from_secs(1);
    for round in 0..50 {
        assert!(pair.ours.poll_frame(pair.now).unwrap().is_none());
        fill(&here, round % 5 * 400..round % 5 * 400 + 1);
    }
    pair.theirs.handle_frame(&push).unwrap();
    assert_eq!(pair.run().kinds(), [ACK, PUSH, ACK]);
    assert!(are_equal(&here, &there));
}

#[test]
fn only_the_scope_and_the_direction_travel() {
    for direction in [Direction::Pull, Direction::Push] {
        let (here, there) = (empty(), empty());
        let options = SyncOptions::new().direction(direction).trees(["t"]).prefix("in/");
        let mut pair = Pair::live(&here, &there, &options);
        for (store, name) in [(&here, "here"), (&there, "there")] {
            store.insert(format!("in/{name}"), "").unwrap();
            for key in ["a", "in/", "z"] {
                store.open_tree("t").unwrap().insert(format!("{key}{name}"), "").unwrap();
            }
        }
        assert_eq!(pair.run().kinds(), [PUSH, ACK]);
        let (to, key) =
            if direction == Direction::Pull { (&here, "in/there") } else { (&there, "in/here") };
        let tree = to.open_tree("t").unwrap();
        assert!(tree.contains_key(key).unwrap());
        assert_eq!((tree.len().unwrap(), to.len().unwrap()), (4, 1));
    }
}

#[test]
fn local_trees_evictions_and_dropped_trees_stay_here() {
    let (here, there) = (empty(), empty());
    fill(&here, 0..100);
    fill(&here.open_tree("t").unwrap(), 0..100);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().direction(Direction::Push));
    here.open_local_tree("local").unwrap().insert("key", "value").unwrap();
    assert_eq!(here.evict(..).unwrap(), 100);
    here.drop_tree("t").unwrap();
    assert_eq!(pair.run_for(HOUR).count(PUSH), 0);
    assert_eq!(there.tree_names().unwrap(), [&b""[..], b"t"]);
    assert_eq!((there.len().unwrap(), there.open_tree("t").unwrap().len().unwrap()), (100, 100));
}

#[test]
fn a_side_that_evicts_hands_over_whenever_it_has_something() {
    let (here, there) = (empty(), empty());
    let options = SyncOptions::new().direction(Direction::Push).evict(true);
    let mut pair = Pair::live(&here, &there, &options);
    here.insert_at("early", "", in_hours(9)).unwrap();
    for round in 1..4 {
        fill(&here, round * 10..round * 10 + 10);
        let said = pair.run();
        assert_eq!((said.count(PUSH), said.count(HELLO)), (0, 1));
        assert_eq!((here.len().unwrap(), there.len().unwrap()), (1, u64::from(round) * 10));
    }
    assert_eq!(pair.ours.take_report().held_back, 1);
}

#[test]
fn updates_that_cross_are_merged() {
    let best = |_: &[u8], one: &[u8], other: &[u8]| vec![one[0] | other[0]];
    let [here, there] = [(); 2].map(|()| Options::new().merge("", "or", best).temporary().unwrap());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    here.insert("bits", [1]).unwrap();
    there.insert("bits", [2]).unwrap();
    pair.run();
    assert!(*here.get("bits").unwrap().unwrap() == [3] && are_equal(&here, &there));
}

#[test]
fn a_busy_writer_makes_a_push_give_way_to_a_sync() {
    let (here, there) = (empty(), empty());
    let options = SyncOptions::new().timeout(Duration::from_secs(4));
    let mut pair = Pair::live(&here, &there, &options);
    here.insert("key", "value").unwrap();
    let (push, txn) = (pair.ours.poll_frame(pair.now).unwrap().unwrap(), there.write().unwrap());
    pair.theirs.handle_frame(&push).unwrap();
    drop(txn);
    assert_eq!(pair.run().kinds()[..3], [RESYNC, RESYNC, HELLO]);
    assert!(are_equal(&here, &there));
}

#[test]
fn either_side_can_meet_a_plain_one() {
    let (here, there) = (empty(), empty());
    here.insert("key", "value").unwrap();
    // The second is what a peer of release 0.1 would make of the follower's hello.
    for offers_protocol_2 in [true, false] {
        let options = SyncOptions::new().offer_protocol_2(offers_protocol_2);
        let mut ours = LiveSession::follow(&here, &options).unwrap();
        let mut theirs = Session::answer(&there, &AnswerOptions::new());
        let (checkpoint, now) = (ours.checkpoint().unwrap(), std::time::Instant::now());
        while !ours.is_done() {
            while let Some(frame) = ours.poll_frame(now).unwrap() {
                theirs.handle_frame(&frame).unwrap();
            }
            while let Some(frame) = theirs.poll_frame().unwrap() {
                ours.handle_frame(&frame).unwrap();
            }
        }
        assert!(theirs.is_done() && ours.is_confirmed(checkpoint).unwrap());

        let mut pair = Pair::new(&here, &there, &options);
        pair.run();
        assert_eq!(pair.theirs.is_done(), !offers_protocol_2);
    }
    assert!(are_equal(&here, &there));
}
