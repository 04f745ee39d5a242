//! A follower counts its deletes over an hour, and is blocked while they are too many.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rangekv::{Direction, Error, FollowState, ServerOptions, Store, SyncOptions};

use crate::pair::*;
use crate::support::*;

fn delete(store: &Store, numbers: Range<u32>) {
    let mut txn = store.write().unwrap();
    numbers.for_each(|number| txn.remove(format!("key/{number:012}")).unwrap());
    txn.commit().unwrap();
}

/// Passes frames for five seconds, or until the follower fails.
fn run(pair: &mut Pair) -> rangekv::Result<()> {
    for _ in 0..100 {
        pair.now += Duration::from_millis(50);
        while let Some(frame) = pair.ours.poll_frame(pair.now)? {
            pair.theirs.handle_frame(&frame).unwrap();
        }
        while let Some(frame) = pair.theirs.poll_frame(pair.now).unwrap() {
            pair.ours.handle_frame(&frame)?;
        }
    }
    Ok(())
}

#[test]
fn a_delete_that_comes_as_many_pushes_deletes_nothing() {
    // The first part fits in a push, or else makes the peer ask for a sync.
    for (part, direction) in
        [(100, Direction::Both), (100, Direction::Pull), (2000, Direction::Both)]
    {
        let (here, there) = (empty(), empty());
        fill(&there, 0..part * 5);
        let options = SyncOptions::new().direction(direction).max_delete(u64::from(part) * 3);
        let mut pair = Pair::live(&here, &there, &options);
        for first in (0..5).map(|index| index * part) {
            delete(&there, first..first + part);
            assert_eq!(pair.run_for(Duration::from_millis(100)).count(ACK), 0);
        }
        let checkpoint = pair.theirs.checkpoint().unwrap();
        assert!(matches!(run(&mut pair), Err(Error::TooManyDeletes { .. })));
        assert_eq!(here.len().unwrap() as u32, part * 5);
        assert!(!pair.theirs.is_confirmed(checkpoint).unwrap());
    }
}

#[test]
fn deletes_count_for_an_hour_and_over_new_links() {
    let ((here, ahead), there) = (with_clock(), empty());
    fill(&there, 0..100);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().max_delete_total(10));
    delete(&there, 0..6);
    run(&mut pair).unwrap();
    assert_eq!(here.len().unwrap(), 94);
    delete(&there, 6..12);
    for seconds in [0, 3000] {
        ahead.store(seconds, Relaxed);
        let refusal = run(&mut pair).unwrap_err();
        assert!(matches!(refusal, Error::TooManyDeletes { keys: 6, earlier: 6, .. }), "{refusal}");
        assert!(refusal.to_string().contains("the limit is 10 and 6 have gone already"));
        assert_eq!(here.len().unwrap(), 94);
        pair.ours.restart();
        pair.theirs.restart();
    }
    ahead.store(3700, Relaxed);
    run(&mut pair).unwrap();
    assert!(are_equal(&here, &there));
}

#[test]
fn a_blocked_follower_moves_other_records_and_goes_on_by_itself() {
    for is_undone in [false, true] {
        let (here, there) = (empty(), empty());
        fill(&there, 0..500);
        let (_server, remote) = hub(&there, &ServerOptions::new());
        let follower = here.follow(&remote, &SyncOptions::new().max_delete(100)).unwrap();
        follower.wait_first_sync(LONG).unwrap();
        delete(&there, 0..500);
        eventually(|| follower.status().state == FollowState::Blocked);
        here.insert("ours", "").and(there.insert("theirs", "")).unwrap();
        eventually(|| text(&here, "theirs").and(text(&there, "ours")).is_some());
        let status = follower.status();
        assert_eq!((status.state, status.refused_deletes), (FollowState::Blocked, 500));
        assert!(!status.lag.is_zero() && here.len().unwrap() == 502);

        match is_undone {
            true => fill(&there, 0..500),
            false => drop(here.reconcile(&there).unwrap()),
        }
        follower.retry_now();
        follower.wait_synced(LONG).unwrap();
        eventually(|| follower.status().state == FollowState::Live);
        assert!(are_equal(&here, &there) && follower.status().refused_deletes == 0);
        assert_eq!(here.len().unwrap(), if is_undone { 502 } else { 2 });
    }
}
