//! Searching the bytes that a client was sent for what lies outside its grants.

use super::model::Model;
use super::places::{Area, GROUPS, KEYS, NAMES, Places, Scope, TREES, flows};
use super::rules::{Rule, Verdict};

/// `horizons` has each purge so far: its step, and its horizon.
pub fn check(answers: &[u8], grants: &Scope, server: &Model, horizons: &[(usize, u64)]) -> Verdict {
    let [reads, writes] = flows(grants);
    let is_secret = |places: Places| places.and(reads.or(writes)).is_empty();
    let forbid = |bytes: &[u8], what: &dyn Fn() -> String| {
        Rule::Secrecy.demand(!contains(answers, bytes), || format!("the client is told {}", what()))
    };
    // Each bound in a table or a search is made of these words, as each key is.
    let groups = (0..).map(|group| Area::group(None, group).places()).zip(GROUPS);
    let keys = (0..).map(|key| Places::matching(|place| place % KEYS == key)).zip(NAMES);
    let trees = (0..TREES.len()).map(Places::of_tree).zip(TREES).skip(1);
    for (_, word) in groups.chain(keys).chain(trees).filter(|(places, _)| is_secret(*places)) {
        forbid(word.as_bytes(), &|| format!("the name {word}"))?;
    }
    let heard =
        reads.or(writes).iter().fold(0, |all, place| all | server.pasts[place].purges_heard);
    for &(step, horizon) in horizons.iter().filter(|(step, _)| heard >> step & 1 == 0) {
        let what = || format!("the horizon of step {step}");
        forbid(&varint(horizon), &what)?;
        forbid(&horizon.to_le_bytes(), &what)?;
        // The firm part of a horizon travels as its distance from the whole.
        for &(_, later) in horizons.iter().filter(|(_, later)| *later > horizon) {
            forbid(&[varint(later), varint(later - horizon + 1)].concat(), &what)?;
        }
    }
    Ok(())
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window[0] == part[0] && window == part)
}

fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}
