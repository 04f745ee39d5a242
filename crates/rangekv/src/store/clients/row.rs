//! One client's entry in the list, as `docs/internals/file-format.md` specifies it.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};

use super::ClientStatus;
use crate::record::{HoldReason, Version};
use crate::report::{HeldBack, Side};

const IS_REMOVED: u8 = 1;
const IS_FOLLOWING: u8 = 2;
const REASONS: [HoldReason; 3] = [HoldReason::Future, HoldReason::Late, HoldReason::Rejected];

#[derive(Clone, Default, PartialEq)]
pub(super) struct Row {
    pub status: ClientStatus,
    /// Stands for the access file that has it, as a store may have several servers.
    pub source: u64,
    /// Whether that has it no longer. The row stays, since the file may only have been half written.
    pub is_removed: bool,
}

impl Row {
    pub fn new(name: &str) -> Self {
        Self {
            status: ClientStatus { name: name.to_owned(), ..Default::default() },
            ..Self::default()
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let it = &self.status;
        let mut out = vec![
            (u8::from(self.is_removed) * IS_REMOVED) | (u8::from(it.is_following) * IS_FOLLOWING),
        ];
        let [contact, sync] =
            [it.last_contact, it.last_sync].map(|at| at.unwrap_or_default().as_micros());
        for number in [self.source, contact, sync, it.held_back, it.held.len() as u64] {
            put_varint(&mut out, number);
        }
        for text in [&it.release, &it.address, &it.secret_file] {
            put_string(&mut out, text.as_deref().unwrap_or_default().as_bytes());
        }
        for held in &it.held {
            let reason = REASONS.iter().take_while(|reason| **reason != held.reason).count();
            out.extend([reason as u8, (held.side == Side::There).into(), held.can_drop.into()]);
            put_varint(&mut out, held.version.as_micros());
            for bytes in
                [&held.tree, &held.key, held.message.as_deref().unwrap_or_default().as_bytes()]
            {
                put_string(&mut out, bytes);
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
        const WHAT: &str = "client";
        let time = |micros| (micros > 0).then_some(Version::from_micros(micros));
        let text = |input: &mut Input<'_>| {
            let bytes = input.string(usize::MAX, WHAT)?;
            Ok::<_, Violation>(
                (!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).into_owned()),
            )
        };
        let (flags, it) = (input.byte(WHAT)?, &mut self.status);
        (self.is_removed, it.is_following) = (flags & IS_REMOVED != 0, flags & IS_FOLLOWING != 0);
        self.source = input.varint(WHAT)?;
        (it.last_contact, it.last_sync) = (time(input.varint(WHAT)?), time(input.varint(WHAT)?));
        it.held_back = input.varint(WHAT)?;
        let listed = input.varint(WHAT)?;
        (it.release, it.address, it.secret_file) = (text(input)?, text(input)?, text(input)?);
        for _ in 0..listed {
            let [reason, side, can_drop] = input.array(WHAT)?;
            it.held.push(HeldBack {
                reason: *REASONS.get(usize::from(reason)).ok_or(Violation::Malformed(WHAT))?,
                side: if side == 0 { Side::Here } else { Side::There },
                can_drop: can_drop == 1,
                version: Version::from_micros(input.varint(WHAT)?),
                tree: input.string(usize::MAX, WHAT)?.into(),
                key: input.string(usize::MAX, WHAT)?.into(),
                message: text(input)?,
                is_verdict: false,
            });
        }
        Ok(self)
    }
}
