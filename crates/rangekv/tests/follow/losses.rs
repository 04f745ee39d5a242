//! A peer that has lost what it confirmed is sent it again before it confirms anything more.

use rangekv::{Direction, ServerOptions, Store, SyncOptions};

use crate::support::*;

#[test]
fn a_dropped_tree_or_an_eviction_is_made_good_before_the_wait_ends() {
    for direction in [Direction::Both, Direction::Push] {
        let (here, there) = (empty(), empty());
        let (_server, remote) = hub(&there, &ServerOptions::new());
        let follower = here.follow(&remote, &SyncOptions::new().direction(direction)).unwrap();
        here.open_tree("orders").unwrap().insert("first", "").unwrap();
        for round in 0..8 {
            follower.wait_synced(LONG).unwrap();
            let orders = there.open_tree("orders").unwrap();
            match round % 2 {
                0 => assert!(there.drop_tree("orders").unwrap()),
                _ => assert_eq!(orders.evict(..).unwrap(), 1),
            }
            if round % 4 >= 2 {
                here.insert("other", [round]).unwrap();
            }
            follower.wait_synced(LONG).unwrap();
            assert!(orders.contains_key("first").unwrap(), "round {round}");
        }
    }
}

#[test]
fn so_is_a_record_that_a_mirror_has_removed() {
    let (here, there) = (empty(), empty());
    let follower = here.follow(&there, &SyncOptions::new()).unwrap();
    here.insert("key", "").unwrap();
    follower.wait_synced(LONG).unwrap();
    there.reconcile_with(&empty(), &SyncOptions::new().direction(Direction::Mirror)).unwrap();
    follower.wait_synced(LONG).unwrap();
    assert!(there.contains_key("key").unwrap());
}

#[test]
#[cfg_attr(windows, ignore = "an open store cannot be replaced")]
fn so_is_a_backup_that_has_taken_the_hubs_place() {
    use Direction::{Both, Push};
    for (direction, followers) in [(Both, 1), (Push, 1), (Both, 0)] {
        let directory = tempfile::tempdir().unwrap();
        let [path, backup] = ["hub", "backup"].map(|name| directory.path().join(name));
        let (here, there) = (empty(), Store::open(&path).unwrap());
        there.backup(&backup).unwrap();
        // The link that has failed may not have given its place up when the next one comes.
        let (_server, remote) = hub(&there, &ServerOptions::new().max_followers(followers * 2));
        let follower = here.follow(&remote, &SyncOptions::new().direction(direction)).unwrap();
        here.insert("key", "").unwrap();
        follower.wait_synced(LONG).unwrap();
        std::fs::rename(&backup, &path).unwrap();
        follower.wait_synced(LONG).unwrap();
        assert!(Store::open(&path).unwrap().contains_key("key").unwrap());
    }
}
