//! Sides that cannot sync say so by name, on both ends, before any record moves.

use rangekv::{
    AnswerOptions, Direction, Error, Options, Scheme, Session, Side, Store, SyncError, SyncOptions,
};

use crate::support::*;

fn one_record(options: Options, key: &str) -> Store {
    let store = options.temporary().unwrap();
    store.insert(key, "").unwrap();
    store
}

/// The initiator's and the answerer's messages when the answerer refuses the hello.
fn refusal(mut sides: [Session; 2], change_hello: impl Fn(&mut Vec<u8>)) -> [String; 2] {
    let mut hello = sides[0].poll_frame().unwrap().unwrap();
    change_hello(&mut hello);
    let theirs = sides[1].handle_frame(&hello).unwrap_err();
    let farewell = sides[1].farewell(&theirs).unwrap();
    [sides[0].handle_frame(&farewell).unwrap_err(), theirs].map(|error| error.to_string())
}

#[test]
fn another_scheme_or_secret_is_refused() {
    let keyed = |secret| Scheme::xor().with_secret(secret).unwrap();
    let refuse = |schemes: [Scheme; 2]| {
        let [here, there] = schemes.map(|scheme| one_record(quick_options().scheme(scheme), "key"));
        refusal(sessions(&here, &there, &SyncOptions::new()), |_| {})
    };
    let [ours, theirs] = refuse([Scheme::ristretto(), keyed("one")]);
    assert!(
        ours.starts_with("this store uses the ristretto scheme and the peer the keyed-xor"),
        "{ours}"
    );
    assert!(
        theirs.starts_with("this store uses the keyed-xor scheme and the peer the ristretto"),
        "{theirs}"
    );
    assert!(
        refuse([keyed("one"), keyed("two")])
            .iter()
            .all(|text| text.contains("another label secret"))
    );
}

#[test]
fn another_version_is_refused() {
    let store = one_record(quick_options(), "key");
    let [ours, theirs] =
        refusal(sessions(&store, &store, &SyncOptions::new()), |hello| hello[4] = 9);
    assert!(
        theirs.starts_with("the peer speaks protocol version 9 and this side version 3"),
        "{theirs}"
    );
    assert!(ours.starts_with("the peer speaks protocol version 3"), "{ours}");
}

#[test]
fn a_read_only_answerer_serves_only_pulls_and_diffs() {
    let (here, there) =
        (one_record(quick_options(), "ours"), one_record(quick_options(), "theirs"));
    let sides = |direction| {
        let ours = Session::reconcile(&here, &SyncOptions::new().direction(direction)).unwrap();
        [ours, Session::answer(&there, &AnswerOptions::new().read_only(true))]
    };
    for direction in [Direction::Both, Direction::Push] {
        assert_eq!(
            refusal(sides(direction), |_| {})[0],
            "the peer is read-only; pull from it instead"
        );
    }
    carry(&mut sides(Direction::Pull), |_, _| true).unwrap();
    assert_eq!((here.len().unwrap(), there.len().unwrap()), (2, 1));
}

#[test]
fn a_scope_that_can_hold_nothing_is_refused() {
    let store = one_record(quick_options(), "key");
    let all = SyncOptions::new;
    for options in [all().range("b".."a"), all().trees([""; 0]), all().trees([[0; 256]])] {
        assert!(matches!(
            Session::diff(&store, &options),
            Err(Error::Sync(SyncError::Options { .. }))
        ));
    }
}

#[test]
fn a_tree_whose_merge_function_one_side_lacks_is_left_out_and_named() {
    let merging =
        |name| quick_options().merge("counts", name, |_, one, other| one.max(other).to_vec());
    let cases = [
        (merging("max"), quick_options(), Side::There),
        (quick_options(), merging("max"), Side::Here),
        (merging("max"), merging("other"), Side::There),
    ];
    for (ours, theirs, lacking) in cases {
        let stores = [(ours, "ours"), (theirs, "theirs")].map(|(options, key)| {
            let store = one_record(options, key);
            store.open_tree("counts").unwrap().insert(key, "1").unwrap();
            store.open_tree("past counts").unwrap().insert(key, "1").unwrap();
            store
        });
        let mut sides = sessions(&stores[0], &stores[1], &SyncOptions::new());
        match carry(&mut sides, |_, _| true) {
            Err(Error::Sync(SyncError::Merge { tree, name, side, .. })) => {
                assert_eq!((&tree[..], &name[..], side), (&b"counts"[..], "max", lacking));
            }
            other => panic!("{other:?}"),
        }
        assert!(!sides[0].is_done() && sides[1].is_done());
        for store in &stores {
            let lengths = ["", "counts", "past counts"]
                .map(|name| store.open_tree(name).unwrap().len().unwrap());
            assert_eq!(lengths, [2, 1, 2]);
        }
        assert_eq!(diff(&stores[0], &stores[1], &SyncOptions::new()).total(), 2);
    }
}
