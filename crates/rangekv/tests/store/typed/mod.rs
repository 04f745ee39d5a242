//! Typed trees: the order of keys, values across versions of an application, and bad records.

mod fixtures;
mod indexes;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use rangekv::{Codec, CodecError, Error, OrderedKeys, Result};
use serde::{Deserialize, Serialize};

use crate::support::*;

fn all<T>(scan: impl Iterator<Item = Result<T>>) -> Vec<T> {
    scan.map(Result::unwrap).collect()
}

/// Short, and rich in the bytes that need escapes.
fn bytes(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(..4)).map(|_| [0, 1, 2, b'a', 0xff][rng.usize(..5)]).collect()
}

fn string(rng: &mut Rng) -> String {
    bytes(rng).into_iter().map(char::from).collect()
}

fn integer(rng: &mut Rng) -> i64 {
    [i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX][rng.usize(..8)]
}

/// Holds a handle, a snapshot and a transaction to a `BTreeMap`.
fn sorts_as_its_type<K: Ord + Clone + Debug>(key: impl Fn(&mut Rng) -> K)
where
    OrderedKeys: Codec<K>,
{
    let (store, mut rng) = (quick().temporary().unwrap(), Rng::with_seed(1));
    let (handle, mut model) = (store.typed::<K, u32>(), BTreeMap::new());
    for value in 0..20 {
        let mut txn = store.write().unwrap();
        let mut pending = txn.typed::<K, u32>();
        for _ in 0..10 {
            let (added, removed) = (key(&mut rng), key(&mut rng));
            pending.insert(&added, &value).unwrap();
            pending.remove(&removed).unwrap();
            model.insert(added.clone(), value);
            model.remove(&removed);
            assert_eq!(pending.get(&added).unwrap(), model.get(&added).copied());
        }
        let mut bound = || match rng.u8(..3) {
            0 => Bound::Included(key(&mut rng)),
            1 => Bound::Excluded(key(&mut rng)),
            _ => Bound::Unbounded,
        };
        let range = (bound(), bound());
        let within = model.clone().into_iter().filter(|(key, _)| range.contains(key));
        let mut expected: Vec<_> = within.collect();
        assert_eq!(all(pending.range(range.clone())), expected);
        txn.commit().unwrap();

        let snapshot = store.snapshot().unwrap().typed::<K, u32>();
        let late = key(&mut rng);
        handle.insert(&late, &value).unwrap();
        assert_eq!(snapshot.contains_key(&late).unwrap(), model.contains_key(&late));
        expected.reverse();
        assert_eq!(all(snapshot.range(range).rev()), expected);
        model.insert(late, value);
    }
    assert_eq!(all(handle.iter()), Vec::from_iter(model));
}

#[test]
fn keys_sort_as_their_type_does() {
    sorts_as_its_type(integer);
    sorts_as_its_type(string);
    sorts_as_its_type(|rng| (bytes(rng), rng.u8(..3), integer(rng) as u128));
    sorts_as_its_type(|rng| (rng.bool().then(|| string(rng)), (rng.bool(), rng.char(..)), [0u8]));
}

#[test]
fn a_prefix_is_whole_fields() {
    let tree = quick().temporary().unwrap().typed::<(String, u8, i8), ()>();
    for (name, number) in [("a", 0), ("a", 255), ("a\0", 0), ("ab", 255), ("", 255)] {
        tree.insert(&(name.to_owned(), number, -1), &()).unwrap();
    }
    let numbers =
        |scan| all(scan).into_iter().map(|((_, number, _), ())| number).collect::<Vec<_>>();
    assert_eq!(numbers(tree.scan_prefix(&("a".to_owned(),))), [0, 255]);
    assert_eq!(numbers(tree.scan_prefix(&("a".to_owned(), 255))), [255]);
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct OldNote {
    title: String,
    body: String,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct NewNote {
    title: String,
    #[serde(default)]
    tags: Vec<(String, u8)>,
    body: String,
    due: Option<u64>,
}

#[test]
fn values_survive_an_added_field_in_both_directions() {
    let stores = [(); 2].map(|()| quick().temporary().unwrap());
    let (old, new) = (stores[0].typed::<String, OldNote>(), stores[1].typed::<String, NewNote>());
    let note = || OldNote { title: "t".into(), body: "b".into() };
    let bare = || NewNote { title: "t".into(), body: "b".into(), ..NewNote::default() };
    old.insert("old", &note()).unwrap();
    new.insert("new", &NewNote { tags: vec![("x".into(), 1)], due: Some(5), ..bare() }).unwrap();
    stores[0].reconcile(&stores[1]).unwrap();
    assert_eq!(old.get("new").unwrap(), Some(note()));
    assert_eq!(new.get("old").unwrap(), Some(bare()));
}

#[test]
fn a_record_that_does_not_decode_is_named_and_a_scan_goes_past_it() {
    #[derive(Debug, Serialize, Deserialize)]
    enum Colour {
        Red,
    }
    let tree = quick().temporary().unwrap().typed::<String, Colour>();
    let bad: [(&[u8], &[u8], _); 6] = [
        (b"b", b"\xa3Red", "key"),
        (b"c\0", b"", "value"),
        (b"d\0", b"\xa3Red!", "value"),
        (b"e\0", b"\xa2\x1b\n", "value"),
        (b"f\0g", b"\xa3Red", "key"),
        (b"g\x01h\0", b"\xa3Red", "key"),
    ];
    bad.iter().for_each(|(key, value, _)| tree.untyped().insert(key, value).unwrap());
    ["a", "z"].iter().for_each(|key| tree.insert(*key, &Colour::Red).unwrap());

    let scan: Vec<_> = tree.iter().collect();
    assert!(matches!(scan[..], [Ok(_), .., Ok(_)]) && scan.len() == 8);
    for (item, (bad_key, _, bad_part)) in scan[1..].iter().zip(bad) {
        let Err(error @ Error::Decode { key, part, .. }) = item else { panic!("{item:?}") };
        assert_eq!((&key[..], *part), (bad_key, bad_part));
        assert!(!error.to_string().contains(char::is_control), "{error}");
    }
    assert_eq!(tree.iter().rev().flatten().count(), 2);
    assert!(tree.get("c").unwrap_err().to_string().contains(r#"key "c\0""#));
}

#[test]
fn no_bytes_cause_a_panic_or_exhaust_memory_or_the_stack() {
    type Key = (Option<String>, char, i64, [u8; 2]);
    let (tree, mut rng) = (quick().temporary().unwrap().typed::<Key, NewNote>(), Rng::with_seed(1));
    tree.insert(&(Some("a".into()), 'b', 1, [2, 3]), &NewNote::default()).unwrap();
    let (key, value) = tree.untyped().first().unwrap().unwrap();
    let mut decoded = 0;
    for _ in 0..20_000 {
        let mut record = [key.to_vec(), value.to_vec()];
        let part = &mut record[rng.usize(..2)];
        let at = rng.usize(..part.len());
        if rng.bool() {
            part.truncate(at)
        } else {
            part[at] = rng.u8(..)
        }
        decoded += usize::from(tree.decode(&record[0], &record[1]).is_ok());
    }
    assert!((1000..10_000).contains(&decoded), "{decoded}");
    // An unknown field that nests without end, and lengths of 4 GiB.
    let deep = [&b"\x81\xa1x"[..], &[0x91; 100_000]].concat();
    for value in [&deep[..], b"\x81\xa4tags\xdd\xff\xff\xff\xff", b"\x81\xdb\xff\xff\xff\xff"] {
        assert!(tree.decode(&key, value).is_err());
    }
}

#[test]
fn a_value_too_deep_to_read_back_is_not_stored() {
    #[derive(Serialize, Deserialize)]
    struct Nest(Vec<Nest>);
    let nest = |levels| (1..levels).fold(Nest(Vec::new()), |inner, _| Nest(vec![inner]));
    let tree = quick().temporary().unwrap().typed::<u8, Nest>();
    tree.insert(&0, &nest(127)).unwrap();
    assert!(tree.get(&0).unwrap().is_some());
    assert!(matches!(tree.insert(&1, &nest(128)), Err(Error::Encode { .. })));
}

#[test]
fn a_record_of_enums_nested_too_deeply_does_not_decode() {
    #[derive(Debug, Serialize, Deserialize)]
    enum Nest {
        End,
        In(Box<Nest>),
    }
    let store = quick().temporary().unwrap();
    let tree = store.typed::<u8, Nest>();
    // MessagePack has three ways to begin a map of one entry.
    for map in [&[0x81][..], &[0xde, 0, 1], &[0xdf, 0, 0, 0, 1]] {
        let nest = |levels| [&[map, b"\xa2In"].concat().repeat(levels)[..], b"\xa3End"].concat();
        store.insert([0], nest(127)).unwrap();
        assert!(matches!(tree.get(&0), Ok(Some(Nest::In(_)))));
        for levels in [100_000, 128] {
            store.insert([0], nest(levels)).unwrap();
            assert!(matches!(tree.get(&0), Err(Error::Decode { .. })));
            assert!(matches!(tree.iter().next(), Some(Err(Error::Decode { .. }))));
        }
    }
}

#[test]
fn a_codec_of_the_application_replaces_the_default() {
    enum Decimal {}
    impl Codec<u32> for Decimal {
        fn encode(number: &u32, out: &mut Vec<u8>) -> Result<(), CodecError> {
            out.extend(format!("{number:010}").bytes());
            Ok(())
        }

        fn decode(input: &mut &[u8]) -> Result<u32, CodecError> {
            Ok(str::from_utf8(std::mem::take(input))?.parse()?)
        }
    }
    let store = quick().temporary().unwrap();
    let tree = store.typed::<u32, u32>().with_codecs::<Decimal, Decimal>();
    tree.insert(&7, &12).unwrap();
    assert_eq!(text(&store, "0000000007").unwrap(), "0000000012");
    assert_eq!(all(tree.range(5..10)), [(7, 12)]);
}
