//! Encrypted stores: which flag opens which store, and what the command makes with a key.

mod keys;
#[cfg(target_os = "linux")] // It looks into nameless files through /proc.
mod scratch;
mod stores;

use crate::support::Sandbox;

const KEY: &str = "--encryption-key-file";
const PEER_KEY: &str = "--peer-encryption-key-file";

/// The keys `k1` and `k2`, and the store `a` with a record under the first.
fn with_keys() -> Sandbox {
    let sandbox = Sandbox::new();
    for line in ["keygen k1", "keygen k2", "put a planted/key planted/value KEY k1"] {
        sandbox.ok(&words(line));
    }
    sandbox
}

/// The arguments of a command line, in which `KEY` and `PEER_KEY` stand for those flags.
fn words(line: &str) -> Vec<&str> {
    let flag = |word| match word {
        "KEY" => KEY,
        "PEER_KEY" => PEER_KEY,
        word => word,
    };
    line.split(' ').map(flag).collect()
}

fn shows_planted(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, b"planted/").is_some()
}
