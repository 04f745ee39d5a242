//! One client's entry in the list, as `docs/internals/file-format.md` specifies it.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};

use super::{ClientStatus, LONGEST_GAP, time_between};
use crate::record::{HoldReason, Version};
use crate::report::{HeldBack, Side};

pub(super) const SIDES: [Side; 2] = [Side::Here, Side::There];
const REASONS: [HoldReason; 3] = [HoldReason::Future, HoldReason::Late, HoldReason::Rejected];
const WHAT: &str = "client";

#[derive(Clone, Default, PartialEq)]
pub(super) struct Row {
    pub name: String,
    /// Stands for the access file that has it, as a store may have several servers.
    pub source: u64,
    /// Whether that has it no longer. The row stays, since the file may only have been half written.
    pub is_removed: bool,
    /// Its last contact, its last sync and its last pull.
    pub times: [Option<Version>; 3],
    /// When its server last said that it follows.
    pub following_at: Option<Version>,
    pub release: Option<String>,
    pub address: Option<String>,
    pub secret_file: Option<String>,
    /// By the hub, and by the client.
    pub held: [Held; 2],
}

/// What one side holds back.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Held {
    pub count: u64,
    pub first: Vec<HeldBack>,
}

impl Row {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn into_status(self, now: Version) -> ClientStatus {
        let Self { name, times, release, address, secret_file, held: [here, there], .. } = self;
        let is_recent = |at| time_between(at, now) < LONGEST_GAP;
        // A time that was taken from a fast clock would hide the client's absence until it had come.
        let [last_contact, last_sync, last_pull] =
            times.map(|at| at.filter(|at| *at <= now || is_recent(*at)));
        let is_following = self.following_at.is_some_and(is_recent);
        let (held_back, held) =
            (here.count.saturating_add(there.count), [here.first, there.first].concat());
        ClientStatus {
            name,
            last_contact,
            last_sync,
            last_pull,
            is_following,
            release,
            address,
            secret_file,
            held_back,
            held,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![self.is_removed.into()];
        put_varint(&mut out, self.source);
        for time in self.times.iter().chain([&self.following_at]) {
            put_varint(&mut out, time.unwrap_or_default().as_micros());
        }
        for text in [&self.release, &self.address, &self.secret_file] {
            put_string(&mut out, text.as_deref().unwrap_or_default().as_bytes());
        }
        for Held { count, first } in &self.held {
            put_varint(&mut out, *count);
            put_varint(&mut out, first.len() as u64);
            for held in first {
                let reason = REASONS.iter().take_while(|reason| **reason != held.reason).count();
                out.extend([reason as u8, held.can_drop.into()]);
                put_varint(&mut out, held.version.as_micros());
                let message = held.message.as_deref().unwrap_or_default().as_bytes();
                [&held.tree, &held.key, message]
                    .iter()
                    .for_each(|bytes| put_string(&mut out, bytes));
            }
        }
        out
    }

    /// A value that makes no sense is that of a client which has never come.
    pub fn decode(name: &[u8], value: &[u8]) -> Self {
        let new = Self::new(&String::from_utf8_lossy(name));
        new.clone().fill(&mut Input(value)).unwrap_or(new)
    }

    /// What follows the last field is for later releases.
    fn fill(mut self, input: &mut Input<'_>) -> Result<Self, Violation> {
        (self.is_removed, self.source) = (input.byte(WHAT)? & 1 == 1, input.varint(WHAT)?);
        for time in self.times.iter_mut().chain([&mut self.following_at]) {
            *time =
                Some(input.varint(WHAT)?).filter(|micros| *micros > 0).map(Version::from_micros);
        }
        (self.release, self.address, self.secret_file) = (text(input)?, text(input)?, text(input)?);
        for (held, side) in self.held.iter_mut().zip(SIDES) {
            held.count = input.varint(WHAT)?;
            for _ in 0..input.varint(WHAT)? {
                let [reason, can_drop] = input.array(WHAT)?;
                held.first.push(HeldBack {
                    reason: *REASONS.get(usize::from(reason)).ok_or(Violation::Malformed(WHAT))?,
                    side,
                    can_drop: can_drop == 1,
                    version: Version::from_micros(input.varint(WHAT)?),
                    tree: input.string(usize::MAX, WHAT)?.into(),
                    key: input.string(usize::MAX, WHAT)?.into(),
                    message: text(input)?,
                    is_verdict: false,
                });
            }
        }
        Ok(self)
    }
}

fn text(input: &mut Input<'_>) -> Result<Option<String>, Violation> {
    let bytes = input.string(usize::MAX, WHAT)?;
    Ok((!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).into_owned()))
}
