//! A server with followers, and stores with several peers.

use std::sync::Arc;

use rangekv::{
    Access, FollowState, Follower, Remote, Rights, Secret, Server, ServerOptions, Store,
    SyncOptions,
};

use crate::support::*;

#[test]
fn idle_followers_take_no_slot_and_a_write_reaches_them_all() {
    let center = empty();
    let (_server, remote) = hub(&center, &ServerOptions::new().max_clients(1).max_queued(0));
    let stores: Vec<Store> = (0..12).map(|_| empty()).collect();
    let follow = |store: &Store| store.follow(&remote, &SyncOptions::new()).unwrap();
    let followers: Vec<Follower> = stores.iter().map(follow).collect();
    followers.iter().for_each(|follower| follower.wait_first_sync(LONG).unwrap());
    empty().reconcile(&remote).unwrap();

    stores[0].insert("key", "value").unwrap();
    eventually(|| stores.iter().all(|store| store.contains_key("key").unwrap()));
    // So large a commit sends them all through the one slot.
    fill(&stores[1], 0..1000);
    eventually(|| stores.iter().all(|store| are_equal(store, &center)));
}

#[test]
fn each_of_a_crowd_is_heard_and_reached_and_one_is_cut_off_alone() {
    const CROWD: usize = 50;
    let secret = |number| Secret::new(format!("the secret of device {number}")).unwrap();
    let access = |count| {
        let mut access = Access::new();
        for number in 0..count {
            let rights = Rights::new().read_every_tree("").write_every_tree("");
            access.add(&format!("device{number}"), &secret(number), rights).unwrap();
        }
        access
    };
    let center = empty();
    // No ping comes in time to stand in for a wake.
    let options = ServerOptions::new().timeout(HOUR);
    let server = options.start_with_access(&center, "127.0.0.1:0", &access(CROWD)).unwrap();
    let follow = |number| {
        let (store, remote) = (empty(), Remote::tcp(server.local_addr(), &secret(number)));
        let options = SyncOptions::new().prefix(format!("{number}/")).timeout(HOUR);
        let follower = store.follow(&remote, &options).unwrap();
        follower.wait_first_sync(LONG).unwrap();
        (store, follower)
    };
    let mut devices: Vec<_> = (0..CROWD).map(follow).collect();
    for (number, (store, follower)) in devices.iter().enumerate() {
        center.insert(format!("{number}/down"), "").unwrap();
        eventually(|| store.len().unwrap() == 1);
        store.insert(format!("{number}/up"), "").unwrap();
        follower.wait_synced(LONG).unwrap();
    }
    assert_eq!(center.len().unwrap(), 2 * CROWD as u64);

    server.set_access(&access(CROWD - 1));
    let (_, revoked) = devices.pop().unwrap();
    eventually(|| revoked.status().state == FollowState::Stopped);
    assert!(revoked.status().last_error.unwrap().to_string().contains("unknown or revoked"));
    assert!(devices.iter().all(|(_, follower)| follower.status().last_error.is_none()));
}

#[test]
fn a_ring_falls_silent() {
    let stores = [(); 3].map(|()| empty());
    let hubs = stores.each_ref().map(|store| hub(store, &ServerOptions::new()));
    let follow = |index: usize| stores[index].follow(&hubs[(index + 1) % 3].1, &SyncOptions::new());
    let followers = [0, 1, 2].map(|index| follow(index).unwrap());
    followers.iter().for_each(|follower| follower.wait_first_sync(LONG).unwrap());
    let bytes = || {
        let statuses = followers.iter().map(Follower::status);
        statuses.map(|status| status.bytes_sent + status.bytes_received).sum::<u64>()
    };
    let before = bytes();
    fill(&stores[0], 0..1);
    eventually(|| stores.iter().all(|store| store.len().unwrap() == 1));
    std::thread::sleep(std::time::Duration::from_millis(300));
    // At most once over each link in each direction, but for the two into the writer.
    assert!(bytes() - before <= 4 * 200, "{}", bytes() - before);
}

#[test]
fn a_new_store_is_filled_once() {
    let source = empty();
    fill(&source, 0..5000);
    let hubs = [(); 3].map(|()| hub(&source, &ServerOptions::new()));
    let store = empty();
    let followers = hubs.each_ref().map(|hub| store.follow(&hub.1, &SyncOptions::new()).unwrap());
    followers.iter().for_each(|follower| follower.wait_synced(LONG).unwrap());
    let statuses = followers.iter().map(Follower::status);
    let bytes: u64 = statuses.map(|status| status.bytes_sent + status.bytes_received).sum();
    assert!(are_equal(&store, &source) && bytes < 5000 * 116, "{bytes}");
}

#[test]
fn a_server_reports_a_follower_when_it_has_synced_and_when_it_leaves() {
    let (center, store) = (empty(), empty());
    let lines = Arc::new(std::sync::Mutex::new(Vec::new()));
    let log = Arc::clone(&lines);
    let options = ServerOptions::new()
        .on_sync(move |_, outcome| log.lock().unwrap().push(outcome.as_ref().unwrap().received));
    let (_server, remote) = hub(&center, &options);
    fill(&store, 0..5);
    let follower = store.follow(&remote, &SyncOptions::new()).unwrap();
    follower.wait_first_sync(LONG).unwrap();
    fill(&store, 5..7);
    follower.wait_synced(LONG).unwrap();
    drop(follower);
    eventually(|| *lines.lock().unwrap() == [5, 7]);
}

#[test]
fn a_follower_outlasts_its_server() {
    let (center, store) = (empty(), empty());
    let (server, remote) = hub(&center, &ServerOptions::new());
    let follower = store.follow(&remote, &SyncOptions::new()).unwrap();
    follower.wait_first_sync(LONG).unwrap();
    let address = server.local_addr();
    server.shutdown();
    store.insert("key", "value").unwrap();
    let _server = Server::start(&center, address, &secret()).unwrap();
    follower.wait_synced(LONG).unwrap();
    assert!(are_equal(&store, &center));
}
