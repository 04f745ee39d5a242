//! XOR is linear, so Gaussian elimination finds sets that it cannot tell apart. The keyed and
//! Ristretto schemes can.

use rangekv::{Scheme, Store, SyncOptions};

use crate::support::*;

const VERSION: u64 = 1;

/// The default scheme's hash of a live record with a one-byte key, as anyone can compute it.
fn record_hash(key: u8, value: &[u8]) -> u128 {
    let hash = blake3::hash(
        &[&VERSION.to_le_bytes()[..], &[1], &1u16.to_le_bytes(), &[key], value].concat(),
    );
    u128::from_le_bytes(*hash.as_bytes().first_chunk().unwrap())
}

/// Keys whose vectors cancel out. Among 129 vectors of 128 bits there always are some.
fn cancelling_keys(vector: impl Fn(u8) -> u128) -> Vec<u8> {
    let mut basis: [Option<(u128, Vec<bool>)>; 128] = [const { None }; 128];
    for key in 0..=128 {
        let (mut sum, mut used) =
            (vector(key), (0..=128).map(|other| other == key).collect::<Vec<_>>());
        while let Some(Some((row, row_used))) = basis.get(sum.trailing_zeros() as usize) {
            sum ^= row;
            used.iter_mut().zip(row_used).for_each(|(used, row)| *used ^= row);
        }
        if sum == 0 {
            return (0..=128).filter(|&key| used[usize::from(key)]).collect();
        }
        basis[sum.trailing_zeros() as usize] = Some((sum, used));
    }
    unreachable!("129 vectors cannot be independent");
}

fn records(keys: &[u8], value: &[u8]) -> Contents {
    keys.iter().map(|&key| (place([key]), (VERSION, Some(value.to_vec())))).collect()
}

#[test]
fn a_forged_pair_fools_the_default_scheme_and_no_other() {
    let keys = cancelling_keys(|key| record_hash(key, b"forged") ^ record_hash(key, b"honest"));
    let (forged, honest) = (records(&keys, b"forged"), records(&keys, b"honest"));
    let keyed = Scheme::xor().with_secret("known only to the replicas").unwrap();
    for (scheme, fooled) in [(Scheme::xor(), true), (keyed, false), (Scheme::ristretto(), false)] {
        let [here, there]: [Store; 2] = [&forged, &honest].map(|records| {
            let store = quick_options().scheme(scheme.clone()).temporary().unwrap();
            write(&store, records);
            store
        });
        assert_eq!(here.fingerprint(..).unwrap() == there.fingerprint(..).unwrap(), fooled);
        let report = sync(&here, &there, &SyncOptions::new());
        assert_eq!(report.received as usize, if fooled { 0 } else { keys.len() }, "{scheme}");
        assert!(contents(&here) == *if fooled { &forged } else { &honest });
    }
}

#[test]
fn records_whose_hashes_cancel_out_are_not_taken_for_none() {
    let cancelling = records(&cancelling_keys(|key| record_hash(key, b"")), b"");
    // With a record in common, both labels are that record's hash, and only the counts differ.
    for common in [Contents::new(), records(&[200], b"")] {
        for full_side in 0..2 {
            let stores = [store_of(&common), store_of(&common)];
            write(&stores[full_side], &cancelling);
            let report = sync(&stores[0], &stores[1], &SyncOptions::new());
            assert_eq!((report.sent + report.received) as usize, cancelling.len());
        }
    }
}
