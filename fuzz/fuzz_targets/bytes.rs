//! Feeds arbitrary frames to either side of a sync in which the two know each other, compress, and
//! send values as deltas. The seeds are what an honest peer says. Whatever is said, the store stays
//! sound, and a value that was put together from parts is one that a side had.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use rangekv::{AnswerOptions, Direction, MAX_FRAME_BYTES, Session, Store, SyncOptions, Version};
use rangekv_fuzz::sim::{Media, SimDisk};
use rangekv_fuzz::transcript::{self, field};
use rangekv_fuzz::{STORE, options, write_seeds};

/// The answerer's store and the initiator's.
static SAMPLES: LazyLock<[Media; 2]> = LazyLock::new(samples);

/// Numbers as text, with a mark in the middle.
fn text(bytes: usize, mark: &str) -> Vec<u8> {
    let mut text =
        Vec::from_iter((0..).flat_map(|it: u32| format!("{} ", it * it).into_bytes()).take(bytes));
    text.splice(bytes / 2..bytes / 2, mark.bytes());
    text
}

fn sync_options() -> SyncOptions {
    SyncOptions::new().seed(0).offer_protocol(3).threshold(4)
}

/// They have synced, and then each has written.
fn samples() -> [Media; 2] {
    let disks = [SimDisk::default(), SimDisk::default()];
    let stores = disks.each_ref().map(|disk| options(disk).open(STORE).unwrap());
    let write = |side: usize, key: &str, value: Vec<u8>, version| {
        stores[side].insert_at(key, value, Version::from_micros(version)).unwrap();
    };
    (0..40).for_each(|number| write(0, &number.to_string(), text(20, ""), 1));
    for (side, bytes) in [(0, 3000), (1, 3000), (0, 70_000), (1, 70_000)] {
        write(0, &format!("{bytes} {side}"), text(bytes, ""), 1);
    }
    for direction in [Direction::Pull, Direction::Both, Direction::Push] {
        write(usize::from(direction == Direction::Push), &format!("{direction:?}"), Vec::new(), 1);
        stores[1].reconcile_with(&stores[0], &sync_options().direction(direction)).unwrap();
    }
    for side in 0..2 {
        for bytes in [100, 3000, 70_000] {
            write(side, &format!("{bytes} {side}"), text(bytes, "edited"), 2);
        }
        write(side, "both", text(300, &side.to_string()), 2);
        write(side, &format!("new {side}"), vec![b'x'; 61_000], 2);
    }
    disks.map(|disk| disk.media())
}

/// Bit 0 of the setting says whether the store initiates, and bit 1 whether it compresses.
fn side(setting: u16) -> (Store, Session) {
    let initiates = field(setting, 0, 1) == 1;
    let store =
        options(&SimDisk::holding(SAMPLES[usize::from(initiates)].clone())).open(STORE).unwrap();
    let direction = [Direction::Both, Direction::Pull, Direction::Push][field(setting, 2, 2) % 3];
    let options = sync_options().direction(direction).compress(field(setting, 1, 1) == 1);
    let session = match initiates {
        true => Session::reconcile(&store, &options).unwrap(),
        false => Session::answer(&store, &AnswerOptions::new().threshold(4)),
    };
    (store, session)
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    const RECENT: u8 = 11;
    (0..12).step_by(2).flat_map(|setting| {
        let (mut sessions, mut heard) =
            ([side(setting).1, side(setting + 1).1], [Vec::new(), Vec::new()]);
        for speaker in [1, 0].into_iter().cycle().take(40) {
            while let Some(frame) = sessions[speaker].poll_frame().unwrap() {
                sessions[1 - speaker].handle_frame(&frame).unwrap();
                heard[1 - speaker].push(frame);
            }
        }
        assert!(sessions[1].is_done() && heard[1].iter().any(|frame| frame[0] == RECENT));
        [0, 1].map(|side| transcript::encode(setting + side, &heard[usize::from(side)]))
    })
}

fuzz_target!(init: write_seeds("bytes", seeds()), |input: &[u8]| {
    let Some((setting, frames)) = transcript::decode(input) else { return };
    let (store, mut session) = side(setting);
    drop(transcript::listen(&mut session, frames));
    drop(session);

    // A longer value than fits a frame can only have come by a stream.
    let known = [text(70_000, ""), text(70_000, "edited")];
    for (_, value) in store.iter().map(Result::unwrap) {
        assert!(value.len() <= MAX_FRAME_BYTES || known.iter().any(|known| **known == *value));
    }
    let damage = store.verify().unwrap();
    assert!(damage.is_empty(), "{damage:?}");
});
