//! A peer may send any bytes. Those that pass for a document must keep the laws too.

use fastrand::Rng;

use super::*;

fn sample(rng: &mut Rng) -> Document {
    let patches =
        [r#"{"a":{"b":1}}"#, r#"{"a":null,"c":[2]}"#, r#"{"a":"x"}"#, r#"{"a":{"d":{}},"c":null}"#];
    let mut all = Document { deleted: rng.bool().then(|| rng.u64(..3)), lives: Vec::new() };
    for _ in 0..rng.usize(1..4) {
        let (mut one, mut clock) = (Document::default(), rng.u64(3..8));
        for patch in (0..rng.usize(1..4)).map(|_| patches[rng.usize(..4)]).collect::<Vec<_>>() {
            let stored = one.edit(Edit::Patch, patch.as_bytes(), Version::from_micros(clock));
            (one, clock) =
                (Document::of_value(&stored.unwrap().unwrap()).unwrap(), clock + rng.u64(1..3));
        }
        all.merge(one);
    }
    all
}

/// A sample with a few bytes changed, if that still passes.
fn forged(rng: &mut Rng) -> Option<Document> {
    let sample = sample(rng);
    let mut bytes = sample.encode();
    for _ in 0..rng.usize(..4) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..4) {
            0 => bytes.insert(at, rng.u8(..16)),
            1 => _ = bytes.remove(at),
            _ => bytes[at] ^= 1 << rng.u8(..4),
        }
    }
    let stamp = sample.version().as_micros() + rng.u64(..2);
    let document = Document::of_peer(Entry { key: b"", stamp, value: Some(&bytes) }).ok()?;
    assert_eq!(document.version().as_micros(), stamp);
    Some(document)
}

fn merged(one: &Document, other: &Document) -> Document {
    let mut both = one.clone();
    both.merge(other.clone());
    both
}

#[test]
fn forged_documents_are_refused_or_keep_the_laws() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..if std::env::var_os("RANGEKV_LONG").is_some() { 2_000_000 } else { 20_000 } {
        let [a, b, c] = [(); 3].map(|()| match rng.u8(..6) {
            0 => Document { deleted: Some(rng.u64(..10)), lives: Vec::new() },
            _ => std::iter::repeat_with(|| forged(&mut rng)).flatten().next().unwrap(),
        });
        let all = merged(&merged(&a, &b), &c);
        assert!(merged(&a, &b) == merged(&b, &a) && merged(&a, &a) == a);
        assert!(all == merged(&a, &merged(&b, &c)), "{:?}", [a, b, c].map(|it| it.encode()));
        if let Some(json) = all.clone().into_json() {
            assert!(Json::parse(json.text().as_bytes()) == Ok(json));
            let (stamp, bytes) = (all.version().as_micros(), all.encode());
            assert!(Document::of_peer(Entry { key: b"", stamp, value: Some(&bytes) }) == Ok(all));
        }
    }
}

#[test]
fn a_document_that_many_replicas_have_made_alike_stays_small() {
    let made = |clock| {
        let stored = Document::default().edit(
            Edit::Assign,
            br#"{"a":{"b":1}}"#,
            Version::from_micros(clock),
        );
        Document::of_value(&stored.unwrap().unwrap()).unwrap()
    };
    let all = (1..2000).fold(Document::default(), |all, clock| merged(&all, &made(clock)));
    assert!(
        all == merged(&made(1998), &made(1999))
            && all.encode().len() < made(1999).encode().len() + 4
    );
}
