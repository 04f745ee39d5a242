//! The only module in which behaviour hangs on the wording of a message.
//!
//! It is for two sources that give us nothing but text: ssh, and peers that speak protocol 1 or 2,
//! whose words are released and can no longer change. A new cause gets a code, and not a line here.

/// Whether ssh says that it was not let in.
pub(super) fn is_ssh_refusal(stderr: &str) -> bool {
    let refusals = ["Permission denied", "Host key verification failed", "authentication failures"];
    refusals.iter().any(|text| stderr.contains(text))
}

/// Whether `rangekv serve --stdio` says that it timed out or found its store busy.
pub(super) fn serve_may_pass(stderr: &str) -> bool {
    ["timed out", " is busy: "].iter().any(|text| stderr.contains(text))
}

/// Whether a farewell says that the peer was stopped or gave up, or, in protocol 1, is busy.
pub(super) fn farewell_may_pass(reason: &str) -> bool {
    let starts = ["the sync was cancelled", "timed out", "it timed out"];
    starts.iter().any(|start| reason.starts_with(start))
        || reason.contains(" is busy: another writer")
}

/// Whether a farewell says that our hello was too long. Protocol 1 looks at the size of a hello
/// before its version.
pub(crate) fn is_oversized_hello(farewell: &[u8]) -> bool {
    farewell.ends_with(b"an oversized message")
}
