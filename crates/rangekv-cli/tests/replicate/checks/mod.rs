//! A hub that refuses writes, atomic syncs, and the audit.

mod atomic;
mod audit;
mod rejected;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rangekv::{Secret, Server, ServerOptions, Store};

use crate::support::Sandbox;

const MESSAGE: &str = "no\n\u{1b}[2J\u{9b}";

/// Serves the store `hub`, and refuses values with "bad" in them for as long as it is strict.
struct Hub {
    sandbox: Sandbox,
    peer: String,
    is_strict: Arc<AtomicBool>,
    _server: Server,
}

impl Hub {
    fn start() -> Self {
        let (sandbox, secret) = (Sandbox::new(), Secret::generate().unwrap());
        secret.write_new(sandbox.path("key")).unwrap();
        let is_strict = Arc::new(AtomicBool::new(true));
        let strict = Arc::clone(&is_strict);
        let options = ServerOptions::new().check(move |write| {
            let is_bad = String::from_utf8_lossy(write.value.unwrap_or_default()).contains("bad");
            if is_bad && strict.load(SeqCst) { Err(MESSAGE.into()) } else { Ok(()) }
        });
        let store = Store::open(sandbox.path("hub")).unwrap();
        let server = options.start(&store, "127.0.0.1:0", &secret).unwrap();
        Self { sandbox, peer: format!("tcp://{}", server.local_addr()), is_strict, _server: server }
    }

    /// The same, with a store `a` that has one record which the hub takes, and one which it refuses.
    fn with_device() -> Self {
        let hub = Self::start();
        hub.sandbox.ok(&["put", "a", "j", "good"]);
        hub.sandbox.ok(&["put", "a", "k", "bad"]);
        hub
    }

    /// The arguments of a sync of `a` with it.
    fn sync<'a>(&'a self, flags: &[&'a str]) -> Vec<&'a str> {
        [&["sync", "a", &self.peer, "--secret-file", "key"], flags].concat()
    }

    fn relent(&self) {
        self.is_strict.store(false, SeqCst);
    }
}

#[track_caller]
fn assert_has(text: &str, words: &[&str], lacks: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "{text}");
    assert!(!lacks.iter().any(|word| text.contains(word)), "{text}");
}
