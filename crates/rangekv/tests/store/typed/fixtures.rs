//! The bytes of the default codecs. They are in users' stores, so never change one of these.

use std::collections::BTreeMap;
use std::fmt::Debug;

use rangekv::{Codec, MessagePack, OrderedKeys};
use serde::{Deserialize, Serialize};

#[track_caller]
fn pinned<C: Codec<T>, T: Debug + PartialEq>(item: T, mut bytes: &[u8]) {
    let mut encoded = Vec::new();
    C::encode(&item, &mut encoded).unwrap();
    assert_eq!(encoded, bytes);
    assert_eq!(C::decode(&mut bytes).unwrap(), item);
    assert!(bytes.is_empty());
}

#[test]
fn keys() {
    pinned::<OrderedKeys, _>((1u8, 2u16, 3u32), b"\x01\0\x02\0\0\0\x03");
    pinned::<OrderedKeys, _>(0x0102u64, b"\0\0\0\0\0\0\x01\x02");
    pinned::<OrderedKeys, _>((-1i8, 0i16, i32::MIN), b"\x7f\x80\0\0\0\0\0");
    pinned::<OrderedKeys, _>(-2i64, b"\x7f\xff\xff\xff\xff\xff\xff\xfe");
    pinned::<OrderedKeys, _>((u128::MAX, i128::MIN), &[[0xff; 16], [0; 16]].concat());
    pinned::<OrderedKeys, _>((false, true, 'é'), b"\x02\x03\0\0\0\xe9");
    pinned::<OrderedKeys, _>(("é\0\x01".to_owned(), String::new()), b"\xc3\xa9\x01\0\x01\x01\0\0");
    pinned::<OrderedKeys, _>((vec![0u8, 1, 0xff], [1u8, 0]), b"\x01\0\x01\x01\xff\0\x01\0");
    pinned::<OrderedKeys, _>((None::<u8>, Some(0u8)), b"\x02\x03\0");
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Dot,
    Circle(u8),
    Box { w: u16, h: Option<u8> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Drawing {
    name: String,
    shapes: Vec<Shape>,
}

#[test]
fn values() {
    pinned::<MessagePack, _>((1u64, -1i64, 300u32, true, ()), b"\x95\x01\xff\xcd\x01\x2c\xc3\xc0");
    pinned::<MessagePack, _>((1.5f32, 1.5f64), b"\x92\xca\x3f\xc0\0\0\xcb\x3f\xf8\0\0\0\0\0\0");
    pinned::<MessagePack, _>(BTreeMap::from([('é', vec![200u8])]), b"\x81\xa2\xc3\xa9\x91\xcc\xc8");
    let shapes = vec![Shape::Dot, Shape::Circle(2), Shape::Box { w: 3, h: None }];
    pinned::<MessagePack, _>(
        Drawing { name: "n".into(), shapes },
        b"\x82\xa4name\xa1n\xa6shapes\x93\xa3Dot\x81\xa6Circle\x02\x81\xa3Box\x82\xa1w\x03\xa1h\xc0",
    );
}
