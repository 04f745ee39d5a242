//! An input as what a peer says: two bytes that choose the setting, then frames behind their lengths.

use rangekv::{MAX_FRAME_BYTES, Session};

pub fn encode(setting: u16, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut input = setting.to_le_bytes().to_vec();
    for frame in frames {
        input.extend(u16::try_from(frame.len()).unwrap().to_le_bytes());
        input.extend(frame);
    }
    input
}

/// A length that reaches past the input takes what is left.
pub fn decode(input: &[u8]) -> Option<(u16, impl Iterator<Item = &[u8]>)> {
    let (setting, mut input) = input.split_first_chunk()?;
    let frames = std::iter::from_fn(move || {
        let (length, rest) = input.split_first_chunk()?;
        let (frame, rest) = rest.split_at(rest.len().min(u16::from_le_bytes(*length).into()));
        input = rest;
        Some(frame)
    });
    Some((u16::from_le_bytes(*setting), frames))
}

/// The field of `bits` bits that starts at bit `shift` of a setting.
pub fn field(setting: u16, shift: u32, bits: u32) -> usize {
    usize::from(setting >> shift) % (1 << bits)
}

/// Passes `frames` to a session, and takes all that it says in between.
pub fn listen<'a>(
    session: &mut Session,
    mut frames: impl Iterator<Item = &'a [u8]>,
) -> rangekv::Result<()> {
    loop {
        while let Some(frame) = session.poll_frame()? {
            assert!(frame.len() <= MAX_FRAME_BYTES);
        }
        let Some(frame) = frames.next() else { return Ok(()) };
        session.handle_frame(frame)?;
    }
}
