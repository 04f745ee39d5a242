//! What can go wrong between a sync and the outside world. Text that came from a peer is escaped
//! before it enters an error, so an error is always safe to print.

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

/// A fault of the link to a peer, or in setting one up. It reaches callers as
/// [`SyncError::Link`](crate::SyncError::Link).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what each field is")]
pub enum LinkError {
    /// A peer's address is malformed.
    #[error("{address:?} is not a valid peer: {problem}")]
    #[non_exhaustive]
    Address { address: String, problem: &'static str },
    /// No TCP connection could be made.
    #[error("cannot connect to {address}: {source}; check the address and that the server runs")]
    #[non_exhaustive]
    Connect { address: String, source: io::Error },
    /// A proxy or a web server has answered, and did not let a WebSocket through.
    #[error("{address} answered with HTTP status {status}: {problem}")]
    #[non_exhaustive]
    Http { address: String, status: u16, problem: String },
    /// No TLS connection could be made, as when the certificate is not trusted.
    #[error("no TLS connection to {address}: {problem}")]
    #[non_exhaustive]
    Tls { address: String, problem: String },
    /// A file of certificates, or a proxy's address in the environment, is of no use.
    #[error("{what} {problem}")]
    #[non_exhaustive]
    Setting { what: String, problem: String },
    /// A server has refused what a connection began with.
    #[error("refused before the handshake: {problem}")]
    #[non_exhaustive]
    Request { problem: &'static str },
    /// A server could not start.
    #[error("cannot listen on {address}: {source}")]
    #[non_exhaustive]
    Listen { address: String, source: io::Error },
    /// The command that leads to the peer could not be started.
    #[error("cannot run {program:?}: {source}")]
    #[non_exhaustive]
    Spawn { program: String, source: io::Error },
    /// The command that leads to the peer ended before the sync did.
    #[error("the peer's command ended early ({status}){}", said(stderr))]
    #[non_exhaustive]
    Command { status: ExitStatus, stderr: String },
    /// The peer hung up before the sync ended.
    #[error("the peer closed the connection before the sync ended; sync again to resume")]
    Closed,
    /// Reading or writing failed.
    #[error("the link to the peer failed: {source}; sync again to resume")]
    #[non_exhaustive]
    Io { source: io::Error },
    /// The peer neither sent nor took a byte within the time-out.
    #[error(
        "timed out: the peer was silent for {waited:.1?}; if it is only slow, raise the time-out{}",
        wrote(stderr)
    )]
    #[non_exhaustive]
    Silent { waited: Duration, stderr: String },
    /// The peer talked, but the sync did not advance within the time-out.
    #[error("timed out: the peer made no progress for {waited:.1?}{}", wrote(stderr))]
    #[non_exhaustive]
    NoProgress { waited: Duration, stderr: String },
    /// The peer said that its store was at work, for longer than this side's time-out and
    /// [lock time-out](crate::Options::lock_timeout) together.
    #[error(
        "timed out: the peer's store has been busy for {waited:.1?}, with another writer or a slow disk; try again later, or raise the lock time-out"
    )]
    #[non_exhaustive]
    PeerBusy { waited: Duration },
    /// The other end speaks some other protocol.
    #[error(
        "the peer does not speak rangekv's protocol: it sent \"{}\"; {}",
        start.escape_ascii(),
        advice_on(start)
    )]
    #[non_exhaustive]
    NotAPeer { start: Vec<u8> },
    /// The peer announced a frame that is larger than any valid one.
    #[error("the peer sent an oversized frame of {bytes} bytes; the limit is {limit}")]
    #[non_exhaustive]
    Oversized { bytes: usize, limit: usize },
    /// The peer's handshake is of another version.
    #[error(
        "the peer uses handshake version {theirs} and this side version {ours}; upgrade the older one"
    )]
    #[non_exhaustive]
    Version { ours: u8, theirs: u8 },
    /// The client's [`Secret`](crate::Secret) is not one of the server's. It never was, or it has been
    /// revoked: neither side can tell which.
    #[error(
        "authentication failed: the client's secret is unknown or revoked; give the client a secret file that the server accepts"
    )]
    WrongSecret,
    /// An encrypted message was changed or replayed on its way.
    #[error("a message failed authentication: it was altered or replayed on its way")]
    Tampered,
    /// The server's queue is full, or has not moved for long.
    #[error("the server is busy with as many clients as it allows; try again later")]
    Busy,
    /// A secret is too short or too long to be one.
    #[error("{what} {problem}; make one with `rangekv keygen FILE`")]
    #[non_exhaustive]
    BadSecret { what: String, problem: &'static str },
    /// A secret could not be read from or written to its file.
    #[error("cannot {action} the secret file {}: {source}", path.display())]
    #[non_exhaustive]
    SecretFile { path: PathBuf, action: &'static str, source: io::Error },
    /// An access file, or a client that was added to an [`Access`](crate::Access), is refused.
    #[error("{}{problem}", place(path, *line))]
    #[non_exhaustive]
    Access { path: Option<PathBuf>, line: Option<usize>, problem: String },
    /// The system's source of randomness, or the cipher, failed on this side.
    #[error("cryptography is unavailable: {detail}")]
    #[non_exhaustive]
    Crypto { detail: String },
    /// The peer's fingerprints are keyed, so a replica of it cannot be made without their secret.
    #[error("the peer's fingerprints are keyed; a new replica needs the peer's label secret")]
    LabelSecretNeeded,
}

fn place(path: &Option<PathBuf>, line: Option<usize>) -> String {
    match (path, line) {
        (Some(path), Some(line)) => format!("{}, line {line}: ", path.display()),
        (Some(path), None) => format!("{}: ", path.display()),
        (None, _) => String::new(),
    }
}

fn advice_on(start: &[u8]) -> &'static str {
    match start {
        [b'H', b'T', b'T', b'P', ..] => {
            "that is a web server, through which a hub is reached by ws:// or wss://"
        }
        [0x15 | 0x16, 3, ..] => {
            "that is TLS, which only a wss:// client and a proxy in front of a hub speak"
        }
        _ => "check that nothing but a rangekv server writes to the link",
    }
}

fn said(stderr: &str) -> String {
    match stderr {
        "" => String::new(),
        _ => format!(": {stderr}"),
    }
}

fn wrote(stderr: &str) -> String {
    match stderr {
        "" => String::new(),
        _ => format!("; its command wrote{}", said(stderr)),
    }
}

impl LinkError {
    /// Sorts a failed read or write into a hang-up and everything else.
    pub(crate) fn from_io(source: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        match source.kind() {
            BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => Self::Closed,
            _ => Self::Io { source },
        }
    }

    pub(crate) fn crypto(cause: impl ToString) -> Self {
        Self::Crypto { detail: cause.to_string() }
    }

    pub(crate) fn not_a_peer(start: &[u8]) -> Self {
        Self::NotAPeer { start: start.to_vec() }
    }
}
