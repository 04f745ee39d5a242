//! An answerer with rights refuses, before anything moves, a sync whose scope they do not cover.

use rangekv::{AnswerOptions, Direction, Error, Rights, Session, SyncError, SyncOptions};

use crate::support::*;

/// Every key of up to three bytes over an alphabet that has both ends of the order.
fn keys() -> Vec<Vec<u8>> {
    let mut keys = vec![vec![]];
    for index in 0..1 + 5 + 25 {
        keys.extend([0, 1, 2, 3, 255].map(|byte| [&keys[index][..], &[byte]].concat()));
    }
    keys
}

#[test]
fn a_sync_is_allowed_only_if_each_key_in_its_scope_is() {
    let (keys, store) = (keys(), store_of(&Contents::new()));
    let allowed = std::cell::Cell::new(0);
    for_each_seed(2000, |_, rng| {
        let mut word = |bytes| -> Vec<u8> {
            (0..rng.usize(..=bytes)).map(|_| [0, 1, 255][rng.usize(..3)]).collect()
        };
        let prefixes: [Vec<_>; 2] = [(); 2].map(|()| (0..3).map(|_| word(2)).collect());
        let (from, to) = (word(2), Some(word(2)));
        let to = to.filter(|to| *to > from);
        let mut rights = Rights::new().read("other", "").write("other", "");
        rights = prefixes[0].iter().fold(rights, |rights, prefix| rights.read("t", prefix));
        rights = prefixes[1].iter().fold(rights, |rights, prefix| rights.write_every_tree(prefix));
        let [reads, writes] = prefixes.each_ref().map(|prefixes| {
            let mut in_scope =
                keys.iter().filter(|key| **key >= from && to.as_ref().is_none_or(|to| *key < to));
            in_scope.all(|key| prefixes.iter().any(|prefix| key.starts_with(prefix)))
        });
        let names_trees = rng.bool();
        let reads = reads && names_trees;
        let (direction, expected) = [
            (Direction::Pull, reads),
            (Direction::Push, writes),
            (Direction::Both, reads && writes),
        ][rng.usize(..3)];

        let options = SyncOptions::new().direction(direction);
        let options = if names_trees { options.trees(["t"]) } else { options };
        let options = match to {
            Some(to) => options.range(from..to),
            None => options.range(from..),
        };
        let answerer = Session::answer(&store, &AnswerOptions::new().rights(rights));
        match carry(&mut [Session::reconcile(&store, &options).unwrap(), answerer], |_, _| true) {
            Ok(()) => {
                assert!(expected);
                allowed.set(allowed.get() + 1);
            }
            Err(error) => {
                assert!(!expected && matches!(error, Error::Sync(SyncError::Denied { .. })))
            }
        }
        let answerer = Session::answer(&store, &AnswerOptions::new().rights(Rights::new()));
        assert!(
            carry(&mut [Session::diff(&store, &options).unwrap(), answerer], |_, _| true).is_err()
        );
    });
    assert!(allowed.get() > 100);
}

#[test]
fn a_client_that_may_only_write_is_told_no_stranded_keys() {
    let (client, hub) = (store_of(&Contents::new()), store_of(&Contents::new()));
    hub.insert_at("mine/secret", "", at(1)).unwrap();
    client.purge(at(50)).unwrap();
    let options = SyncOptions::new().direction(Direction::Push).trees([""]).prefix("mine/");
    let writer = Rights::new().write("", "mine/");
    for (rights, stranded) in [(writer.clone(), 0), (writer.read("", ""), 1)] {
        let answerer = Session::answer(&hub, &AnswerOptions::new().rights(rights));
        let mut sides = [Session::reconcile(&client, &options).unwrap(), answerer];
        carry(&mut sides, |_, _| true).unwrap();
        assert_eq!(sides[0].report().stranded, stranded);
    }
}
