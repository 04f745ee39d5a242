//! Which of a hub's followers a commit wakes.

use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use rangekv::{Prefix, Store, SyncOptions};

use crate::pair::{PUSH, Pair};
use crate::support::*;

/// The followers of this many prefixes of the tree "t" come first, and have a record each.
const PREFIXES: usize = 12;
const OTHER_TREE: usize = PREFIXES;

/// A waker that notes its follower's number.
struct Note(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for Note {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push(self.0);
    }
}

struct Crowd {
    hub: Store,
    devices: Vec<(Store, Pair)>,
    woken: Arc<Mutex<Vec<usize>>>,
}

fn of_prefix(number: usize) -> SyncOptions {
    SyncOptions::new().trees(["t"]).prefix(format!("{number:02}/"))
}

impl Crowd {
    fn of(hub: &Store) -> Self {
        let mut crowd = Self { hub: hub.clone(), devices: Vec::new(), woken: Arc::default() };
        for number in 0..PREFIXES {
            hub.open_tree("t").unwrap().insert(format!("{number:02}/first"), "").unwrap();
        }
        hub.open_tree("other").unwrap().insert("key", "").unwrap();
        (0..PREFIXES).for_each(|number| crowd.add(&of_prefix(number)));
        crowd.add(&SyncOptions::new().trees(["other"]));
        crowd
    }

    fn add(&mut self, options: &SyncOptions) {
        let store = empty();
        let pair = Pair::live(&store, &self.hub, options);
        self.devices.push((store, pair));
        self.serve(self.devices.len() - 1);
    }

    /// Does what the follower's thread on the hub would, until it sleeps again.
    fn serve(&mut self, number: usize) {
        let waker = Waker::from(Arc::new(Note(number, Arc::clone(&self.woken))));
        self.devices[number].1.run();
        self.devices[number].1.theirs.wake_on_commit(&waker).unwrap();
    }

    /// Checks all wakes since the last call. One that comes late fails the next.
    #[track_caller]
    fn assert_woken(&mut self, expected: impl IntoIterator<Item = usize>) {
        let expected = Vec::from_iter(expected);
        eventually(|| self.woken.lock().unwrap().len() >= expected.len());
        let mut woken = std::mem::take(&mut *self.woken.lock().unwrap());
        woken.sort_unstable();
        assert_eq!(woken, expected);
        woken.into_iter().for_each(|number| self.serve(number));
    }

    /// Checks that the commits so far have woken no one, by one that comes after them.
    #[track_caller]
    fn assert_none_woken(&mut self) {
        self.hub.open_tree("t").unwrap().insert("00/last", "").unwrap();
        self.assert_woken([0]);
    }
}

#[test]
fn a_write_wakes_only_its_own_followers_whoever_makes_it() {
    let directory = tempfile::tempdir().unwrap();
    // A second handle is to the first as another process is.
    let [hub, beside] = [(); 2].map(|()| Store::open(directory.path().join("hub")).unwrap());
    let mut crowd = Crowd::of(&hub);
    let write = |store: &Store, key| store.open_tree("t").unwrap().insert(key, "new").unwrap();

    write(&hub, "03/own");
    crowd.assert_woken([3]);
    write(&beside, "04/beside");
    crowd.assert_woken([4]);
    assert_eq!(crowd.devices[4].0.open_tree("t").unwrap().len().unwrap(), 2);

    let visitor = empty();
    write(&visitor, "05/synced");
    visitor.reconcile_with(&hub, &of_prefix(5)).unwrap();
    crowd.assert_woken([5]);

    crowd.add(&of_prefix(6));
    let (store, pair) = crowd.devices.last_mut().unwrap();
    write(store, "06/pushed");
    pair.run();
    // The pusher's own wake may come after it has dealt with the commit, so it leaves first.
    crowd.devices.pop();
    eventually(|| crowd.woken.lock().unwrap().contains(&6));
    crowd.woken.lock().unwrap().retain(|number| *number <= OTHER_TREE);
    crowd.assert_woken([6]);

    fill(&hub.open_tree("other").unwrap(), 0..100);
    crowd.assert_woken([OTHER_TREE]);
    crowd.assert_none_woken();
}

#[test]
fn compaction_by_another_handle_goes_through_and_hides_no_write() {
    let directory = tempfile::tempdir().unwrap();
    let [hub, beside] = [(); 2].map(|()| Store::open(directory.path().join("hub")).unwrap());
    let crowd = Crowd::of(&hub);
    beside.compact().unwrap();
    beside.open_tree("t").unwrap().insert("03/key", "").unwrap();
    eventually(|| crowd.woken.lock().unwrap().contains(&3));
}

#[test]
fn commits_of_no_ones_keys_wake_no_one() {
    let mut crowd = Crowd::of(&empty());
    let tree = crowd.hub.open_tree("t").unwrap();
    tree.insert("03", "just before a prefix").unwrap();
    tree.insert("030", "just after it").unwrap();
    fill(&tree, 0..1000);
    crowd.hub.open_tree("third").unwrap().insert("03/key", "").unwrap();
    crowd.hub.open_local_tree("local").unwrap().insert("03/key", "").unwrap();
    let _index = tree.open_index("by key", "1", |key, _| [key.to_vec()]).unwrap();
    crowd.assert_none_woken();
    crowd.assert_none_woken();
}

#[test]
fn a_follower_that_slept_through_its_neighbours_writes_repeats_nothing_and_sleeps_again() {
    let directory = tempfile::tempdir().unwrap();
    let store = rangekv::Options::new().cache_bytes(0).open(directory.path().join("hub"));
    let mut crowd = Crowd::of(&store.unwrap());
    (0..20).for_each(|_| crowd.assert_none_woken());
    let pair = &mut crowd.devices[1].1;
    assert_eq!(pair.run().count(PUSH), 0);

    // With a timer after each commit out of scope, a busy writer would keep it awake for good.
    crowd.hub.insert("key", "").unwrap();
    assert!(pair.theirs.poll_frame(pair.now).unwrap().is_none());
    assert!(pair.theirs.poll_at().unwrap() > pair.now + std::time::Duration::from_millis(100));
}

#[test]
fn records_that_go_and_trees_that_change_wake_their_followers() {
    let mut crowd = Crowd::of(&empty());
    let [tree, other] = ["t", "other"].map(|name| crowd.hub.open_tree(name).unwrap());
    tree.remove("02/first").unwrap();
    crowd.assert_woken([2]);
    other.purge(hours_ago(1)).unwrap();
    crowd.assert_woken([OTHER_TREE]);
    crowd.hub.drop_tree("other").unwrap();
    crowd.assert_woken([OTHER_TREE]);
    crowd.assert_none_woken();
    // This may change the note of the whole tree.
    tree.evict(Prefix("07/")).unwrap();
    eventually(|| crowd.woken.lock().unwrap().contains(&7));
    assert!(!crowd.woken.lock().unwrap().contains(&OTHER_TREE));
}
