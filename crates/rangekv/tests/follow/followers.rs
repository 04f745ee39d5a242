//! A follower as its application sees it.

use std::sync::{Arc, Once};
use std::time::Duration;

use rangekv::{
    Cancel, Direction, Error, FollowEvent, FollowState, Follower, LinkError, Options, Remote,
    Scheme, Secret, ServerOptions, Store, SyncError, SyncOptions,
};

use crate::relay::Relay;
use crate::support::*;

fn events(follower: &Follower) -> Vec<String> {
    let name = |event| match event {
        FollowEvent::State(status) => status.state.to_string(),
        FollowEvent::Attention(report) => format!("held {}", report.held_back),
        other => format!("{other:?}"),
    };
    std::iter::from_fn(|| follower.next_event(Duration::ZERO)).map(name).collect()
}

#[test]
fn commits_of_any_handle_travel_both_ways() {
    for over_tcp in [false, true] {
        let directory = tempfile::tempdir().unwrap();
        let open = |name| Store::open(directory.path().join(name)).unwrap();
        let (here, there) = (open("here"), open("there"));
        fill(&there, 0..100);
        let (_server, remote) = hub(&there, &ServerOptions::new());
        let options = SyncOptions::new();
        let follower =
            if over_tcp { here.follow(&remote, &options) } else { here.follow(&there, &options) };
        let follower = follower.unwrap();
        follower.wait_first_sync(LONG).unwrap();
        assert_eq!(here.len().unwrap(), 100);

        // A second handle rings no bell, just as another process would not.
        for (round, (ours, theirs)) in
            [(here.clone(), there.clone()), (open("here"), open("there"))].into_iter().enumerate()
        {
            let value = round.to_string();
            ours.insert("ours", &value).unwrap();
            eventually(|| text(&there, "ours").as_ref() == Some(&value));
            theirs.insert("theirs", &value).unwrap();
            eventually(|| text(&here, "theirs").as_ref() == Some(&value));
        }
        here.remove("ours").unwrap();
        follower.wait_synced(LONG).unwrap();
        assert!(are_equal(&here, &there));
        eventually(|| follower.status().lag.is_zero());
        let status = follower.status();
        assert_eq!((status.sent, status.received, status.state), (3, 102, FollowState::Live));
        assert_eq!(events(&follower), ["connecting", "syncing", "live"]);
        here.compact().and(there.compact()).unwrap();
    }
}

#[test]
fn writers_on_both_sides_are_kept_up_with() {
    let (here, there) = (empty(), empty());
    let (_server, remote) = hub(&there, &ServerOptions::new());
    let follower = here.follow(&remote, &SyncOptions::new()).unwrap();
    std::thread::scope(|scope| {
        for (store, peer, writer) in [(&here, &there, 0), (&here, &there, 1), (&there, &here, 2)] {
            let follower = &follower;
            scope.spawn(move || {
                for round in 0..40 {
                    let first = writer * 100_000 + round * 600;
                    fill(store, first..first + [1, 1, 400, 1, 600][round as usize % 5]);
                    if writer == 0 {
                        follower.wait_synced(LONG).unwrap();
                        assert!(peer.contains_key(format!("key/{first:012}")).unwrap());
                    }
                }
            });
        }
    });
    eventually(|| are_equal(&here, &there));
    assert!(!events(&follower).contains(&"waiting".to_owned()));
}

#[test]
fn it_catches_up_after_a_cut_and_notices_a_dead_link() {
    let (here, there) = (empty(), empty());
    let (server, _) = hub(&there, &ServerOptions::new());
    let relay = Relay::new();
    relay.aim(server.local_addr());
    let options = SyncOptions::new().timeout(Duration::from_secs(2));
    let follower = here.follow(&Remote::tcp(relay.address, &secret()), &options).unwrap();
    follower.wait_first_sync(LONG).unwrap();

    relay.cut(true);
    here.insert("ours", "").and(there.insert("theirs", "")).unwrap();
    eventually(|| follower.status().last_error.is_some());
    let error = follower.wait_synced(Duration::from_millis(50)).unwrap_err();
    assert!(matches!(error, Error::Sync(SyncError::NotSynced { .. })));
    assert!(error.to_string().contains("closed the connection"), "{error}");
    assert!(follower.status().lag >= Duration::from_millis(50));
    // Each of these would otherwise wait twice as long as the last, and all of them for minutes.
    let mut tries = 0;
    eventually(|| {
        follower.retry_now();
        tries += events(&follower).iter().filter(|event| *event == "waiting").count();
        tries > 12
    });
    relay.cut(false);
    follower.retry_now();
    follower.wait_synced(LONG).unwrap();
    assert!(are_equal(&here, &there) && follower.status().last_error.is_none());

    relay.stall(true);
    eventually(|| {
        let error = follower.status().last_error;
        matches!(error.as_deref(), Some(Error::Sync(SyncError::Link(LinkError::Silent { .. }))))
    });
    there.insert("later", "").unwrap();
    relay.stall(false);
    eventually(|| are_equal(&here, &there));
}

#[test]
fn asking_to_retry_replaces_a_dead_link_and_keeps_a_sound_one() {
    for dies_in_a_sync in [false, true] {
        let (here, there) = (empty(), empty());
        fill(&there, 0..5000);
        let (server, _) = hub(&there, &ServerOptions::new());
        let relay = Arc::new(Relay::new());
        relay.aim(server.local_addr());
        let (stalled, has_stalled) = (Arc::clone(&relay), Arc::new(Once::new()));
        let once = Arc::clone(&has_stalled);
        // No time-out comes to its aid.
        let options = SyncOptions::new().timeout(HOUR).on_progress(move |progress| {
            if dies_in_a_sync && progress.bytes_sent > 0 && progress.round_trips == 0 {
                once.call_once(|| stalled.stall(true));
            }
        });
        let follower = here.follow(&Remote::tcp(relay.address, &secret()), &options).unwrap();
        if !dies_in_a_sync {
            follower.wait_first_sync(LONG).unwrap();
            follower.retry_now();
            std::thread::sleep(Duration::from_millis(1500));
            follower.wait_synced(LONG).unwrap();
            assert!(!events(&follower).contains(&"waiting".to_owned()));
            has_stalled.call_once(|| relay.stall(true));
        }
        eventually(|| has_stalled.is_completed());
        eventually(|| {
            follower.retry_now();
            follower.status().last_error.is_some_and(|it| it.to_string().contains("probe"))
        });
        relay.stall(false);
        follower.wait_synced(LONG).unwrap();
        assert!(are_equal(&here, &there));
    }
}

#[test]
fn a_wrong_secret_or_scheme_or_a_read_only_peer_ends_it() {
    let (server, remote) = hub(&empty(), &ServerOptions::new().read_only(true));
    let stranger = Remote::tcp(server.local_addr(), &Secret::generate().unwrap());
    let other_scheme = Options::new().scheme(Scheme::ristretto()).temporary().unwrap();
    let end = |store: &Store, remote| {
        let follower = store.follow(remote, &SyncOptions::new()).unwrap();
        let error = follower.wait_synced(LONG).unwrap_err();
        let status = follower.status();
        assert_eq!(status.state, FollowState::Stopped);
        assert_eq!(status.last_error.unwrap().to_string(), error.to_string());
        assert!(!events(&follower).contains(&"waiting".to_owned()));
        error
    };
    let error = end(&empty(), &stranger);
    assert!(matches!(error, Error::Sync(SyncError::Link(LinkError::WrongSecret))));
    assert!(matches!(end(&other_scheme, &remote), Error::Sync(SyncError::Scheme { .. })));
    assert!(matches!(end(&empty(), &remote), Error::Sync(SyncError::ReadOnly { .. })));
}

#[test]
fn waiting_fails_while_a_write_is_held_back_and_in_a_pull() {
    let (here, there) = (empty(), empty());
    let follower = here.follow(&there, &SyncOptions::new()).unwrap();
    follower.wait_first_sync(LONG).unwrap();
    here.insert_at("early", "", in_hours(9)).unwrap();
    for _ in 0..2 {
        assert!(matches!(follower.wait_synced(LONG), Err(Error::Sync(SyncError::HeldBack { .. }))));
        here.insert("other", "").unwrap();
        follower.retry_now();
    }
    assert_eq!(follower.status().held_back, 1);
    assert_eq!(events(&follower).iter().filter(|it| it.starts_with("held")).count(), 1);

    let pull = here.follow(&there, &SyncOptions::new().direction(Direction::Pull)).unwrap();
    assert!(matches!(pull.wait_synced(LONG), Err(Error::Sync(SyncError::Options { .. }))));
}

#[tokio::test]
async fn futures_end_with_the_goal_or_with_the_follower() {
    let (here, there, cancel) = (empty(), empty(), Cancel::new());
    let follower = here.follow(&there, &SyncOptions::new().cancel(cancel.clone())).unwrap();
    follower.first_sync().await.unwrap();
    here.insert("key", "value").unwrap();
    tokio::spawn(follower.synced()).await.unwrap().unwrap();
    assert!(there.contains_key("key").unwrap());

    let _busy = there.write().unwrap();
    here.insert("never", "").unwrap();
    let synced = tokio::spawn(follower.synced());
    drop(follower);
    assert!(matches!(synced.await.unwrap(), Err(Error::Sync(SyncError::Cancelled))));
    assert!(!cancel.is_cancelled());
}

#[test]
fn a_peer_that_takes_no_followers_is_synced_again_and_again() {
    let (here, there) = (empty(), empty());
    let (_server, remote) = hub(&there, &ServerOptions::new().max_followers(0));
    let follower = here.follow(&remote, &SyncOptions::new()).unwrap();
    for round in ["one", "two"] {
        here.insert("ours", round).and(there.insert("theirs", round)).unwrap();
        follower.wait_synced(LONG).unwrap();
        assert_eq!(text(&there, "ours").unwrap(), round);
        eventually(|| text(&here, "theirs").as_deref() == Some(round));
    }
    assert!(follower.status().repeats_syncs);
    assert_eq!(events(&follower).iter().filter(|event| *event == "RepeatsSyncs").count(), 1);
}
