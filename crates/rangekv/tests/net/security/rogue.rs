//! A client that ignores the rules neither learns nor changes anything outside its grants.

use rangekv::Options;

use crate::two_hubs::{check, scripts};

#[test]
fn nothing_outside_the_grants_leaks_or_changes() {
    let new = &|options: Options| options.temporary().unwrap();
    let scripts = scripts(new);
    let whole = scripts.iter().filter(|script| check(new, script)).count();
    assert!((7..scripts.len() / 2).contains(&whole), "{whole} of the syncs were allowed");

    let rounds = std::env::var("RANGEKV_ROGUE_ROUNDS").map_or(150, |it| it.parse().unwrap());
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut script = random.choice(&scripts).unwrap().clone();
        let (at, other) = (random.usize(..script.len()), random.choice(&scripts).unwrap());
        if random.bool() {
            script[at] = random.choice(other).unwrap().clone();
        } else {
            let byte = random.usize(..script[at].len());
            script[at][byte] ^= 1 << random.u8(..8);
        }
        println!("seed {seed}");
        check(new, &script);
    }
}
