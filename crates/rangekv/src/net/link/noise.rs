//! The handshake and the encryption of a TCP link, as `docs/internals/transport.md` specifies them.
//! All the cryptography is `snow`'s. No byte of a sync is sent or believed outside a Noise transport
//! message.

use snow::{Builder, HandshakeState, TransportState};

use super::timed::TimedStream;
use crate::error::{LinkError, Result};
use crate::report::Traffic;
use crate::secret::Secret;

/// Both sides prove the shared key, and the ephemeral keys give forward secrecy.
const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const VERSION: u8 = 1;
/// Opens the stream in both directions, and is the handshake's prologue.
const GREETING: [u8; 4] = [b'R', b'K', b'V', VERSION];
const ACCEPTED: u8 = 0;
const REFUSED: u8 = 1;

const TAG_BYTES: usize = 16;
const LENGTH_BYTES: usize = size_of::<u16>();
/// An ephemeral public key and the tag of an empty payload.
const HANDSHAKE_BYTES: usize = 32 + TAG_BYTES;
const MAX_PAYLOAD_BYTES: usize = u16::MAX as usize - TAG_BYTES;

/// The size of what a client sends first.
pub(crate) const HELLO_BYTES: usize = GREETING.len() + HANDSHAKE_BYTES;
/// The size of the empty transport message that it sends next. A hello can be replayed; this
/// cannot, since its key depends on the server's fresh ephemeral key.
pub(crate) const PROOF_BYTES: usize = LENGTH_BYTES + TAG_BYTES;
/// What a server has sent and received by the end of a handshake.
pub(crate) const SERVER_HANDSHAKE: Traffic = Traffic {
    sent: (GREETING.len() + 1 + HANDSHAKE_BYTES) as u64,
    received: (HELLO_BYTES + PROOF_BYTES) as u64,
};

/// The keys of one connection.
pub(crate) struct Cipher {
    state: TransportState,
    /// The message that is being read, with its length, and how much of it has come.
    sealed: Vec<u8>,
    filled_bytes: usize,
    opened: Vec<u8>,
    /// How much of `opened` has been handed out.
    taken_bytes: usize,
}

/// The client's side of the handshake, which takes one round trip.
pub(crate) struct Initiator {
    handshake: HandshakeState,
    /// What it sends first.
    pub hello: Vec<u8>,
}

impl Initiator {
    pub fn new(secret: &Secret) -> Result<Self> {
        let mut handshake = start(&secret.key(), |builder| builder.build_initiator())?;
        let hello = [GREETING.as_slice(), &next_message(&mut handshake)?].concat();
        Ok(Self { handshake, hello })
    }

    pub fn run(mut self, timed: &mut TimedStream<'_>) -> Result<Cipher> {
        timed.write(&self.hello)?;

        let mut greeting = GREETING;
        timed.read(&mut greeting)?;
        check_greeting(&greeting)?;
        let mut verdict = [REFUSED];
        timed.read(&mut verdict)?;
        if verdict != [ACCEPTED] {
            return Err(LinkError::WrongSecret.into());
        }
        let mut reply = [0; HANDSHAKE_BYTES];
        timed.read(&mut reply)?;
        take_message(&mut self.handshake, &reply)?;

        let mut cipher = Cipher::finish(self.handshake)?;
        let mut proof = Vec::new();
        cipher.append(&[], &mut proof)?;
        timed.write(&proof)?;
        Ok(cipher)
    }
}

impl Cipher {
    /// The server's side: the reply to a whole hello, unless that was made with another key, which
    /// is quick to find out. The client is not yet known to be live.
    pub fn respond(hello: &[u8], key: &[u8; 32]) -> Result<Option<(Self, Vec<u8>)>, LinkError> {
        let mut handshake = start(key, |builder| builder.build_responder())?;
        if take_message(&mut handshake, hello.get(GREETING.len()..).unwrap_or_default()).is_err() {
            return Ok(None);
        }
        let message = next_message(&mut handshake)?;
        let reply = [GREETING.as_slice(), &[ACCEPTED], &message].concat();
        Ok(Some((Self::finish(handshake)?, reply)))
    }

    pub fn check_proof(&mut self, proof: &[u8]) -> Result<(), LinkError> {
        let message = proof.strip_prefix(&(TAG_BYTES as u16).to_be_bytes());
        let opened = message.map(|message| self.state.read_message(message, &mut []));
        match opened {
            Some(Ok(0)) => Ok(()),
            _ => Err(LinkError::Tampered),
        }
    }

    fn finish(handshake: HandshakeState) -> Result<Self, LinkError> {
        Ok(Self {
            state: handshake.into_transport_mode().map_err(LinkError::crypto)?,
            sealed: vec![0; LENGTH_BYTES],
            filled_bytes: 0,
            opened: Vec::new(),
            taken_bytes: 0,
        })
    }

    /// The transport messages that carry `plain`.
    pub fn seal(&mut self, plain: &[u8]) -> Result<Vec<u8>, LinkError> {
        let mut sealed = Vec::with_capacity(plain.len() + 2 * (LENGTH_BYTES + TAG_BYTES));
        for payload in plain.chunks(MAX_PAYLOAD_BYTES) {
            self.append(payload, &mut sealed)?;
        }
        Ok(sealed)
    }

    fn append(&mut self, payload: &[u8], sealed: &mut Vec<u8>) -> Result<(), LinkError> {
        let message_bytes = payload.len() + TAG_BYTES;
        sealed.extend((message_bytes as u16).to_be_bytes());
        let start = sealed.len();
        sealed.resize(start + message_bytes, 0);
        let written = self.state.write_message(payload, &mut sealed[start..]);
        written.map(drop).map_err(LinkError::crypto)
    }

    /// Gives some of what the peer sealed, if any is at hand after at most one call on the stream.
    pub fn read_some(&mut self, timed: &mut TimedStream<'_>, buffer: &mut [u8]) -> Result<usize> {
        if !self.has_plain() {
            self.read_sealed(timed)?;
        }
        let ready = &self.opened[self.taken_bytes..];
        let bytes = ready.len().min(buffer.len());
        buffer[..bytes].copy_from_slice(&ready[..bytes]);
        self.taken_bytes += bytes;
        Ok(bytes)
    }

    pub fn has_plain(&self) -> bool {
        self.taken_bytes < self.opened.len()
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        self.opened.drain(..std::mem::take(&mut self.taken_bytes));
        self.opened.shrink_to(bytes);
        self.sealed.shrink_to(bytes);
    }

    /// How much has come of a message that is not yet whole.
    pub fn partial_bytes(&self) -> usize {
        self.filled_bytes
    }

    fn read_sealed(&mut self, timed: &mut TimedStream<'_>) -> Result<()> {
        self.filled_bytes += timed.read_some(&mut self.sealed[self.filled_bytes..])?;
        if self.filled_bytes < self.sealed.len() {
            return Ok(());
        }
        if let [high, low] = self.sealed[..] {
            let message_bytes = usize::from(u16::from_be_bytes([high, low]));
            // A run of empty messages would keep the link busy and never end a frame.
            if message_bytes <= TAG_BYTES {
                return Err(LinkError::Tampered.into());
            }
            self.sealed.resize(LENGTH_BYTES + message_bytes, 0);
            return Ok(());
        }
        let message = &self.sealed[LENGTH_BYTES..];
        self.opened.resize(message.len() - TAG_BYTES, 0);
        let opened = self.state.read_message(message, &mut self.opened);
        self.sealed.truncate(LENGTH_BYTES);
        (self.filled_bytes, self.taken_bytes) = (0, 0);
        if opened.is_err() {
            self.opened.clear();
            return Err(LinkError::Tampered.into());
        }
        Ok(())
    }
}

/// Checks as much of a greeting as has arrived.
pub(crate) fn check_greeting(start: &[u8]) -> Result<(), LinkError> {
    match start.iter().zip(GREETING).position(|(byte, ours)| *byte != ours) {
        None => Ok(()),
        Some(at) if at == GREETING.len() - 1 => {
            Err(LinkError::Version { ours: VERSION, theirs: start[at] })
        }
        Some(_) => Err(LinkError::not_a_peer(start)),
    }
}

/// The reply to a hello that is of another version or was made with another secret.
pub(crate) fn refusal() -> Vec<u8> {
    [GREETING.as_slice(), &[REFUSED]].concat()
}

fn start(
    key: &[u8; 32],
    build: impl FnOnce(Builder<'_>) -> Result<HandshakeState, snow::Error>,
) -> Result<HandshakeState, LinkError> {
    (PATTERN.parse().map(Builder::new))
        .and_then(|builder| build(builder.prologue(&GREETING)?.psk(0, key)?))
        .map_err(LinkError::crypto)
}

fn next_message(handshake: &mut HandshakeState) -> Result<[u8; HANDSHAKE_BYTES], LinkError> {
    let mut message = [0; HANDSHAKE_BYTES];
    (handshake.write_message(&[], &mut message)).map_err(LinkError::crypto)?;
    Ok(message)
}

fn take_message(handshake: &mut HandshakeState, message: &[u8]) -> Result<(), LinkError> {
    let taken = handshake.read_message(message, &mut []);
    taken.map(drop).map_err(|_| LinkError::WrongSecret)
}
