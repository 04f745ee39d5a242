//! Feeds arbitrary bytes to either end of a stream. The first byte says which end. The seeds are
//! what an honest peer says, with each kind of packet put in at each place.

#![no_main]

use std::io::{self, Read, Write};

use libfuzzer_sys::fuzz_target;
use rangekv::{AnswerOptions, Session, Store, SyncOptions, Version};
use rangekv_fuzz::sim::SimDisk;
use rangekv_fuzz::{STORE, options, write_seeds};

/// More than a side has to say here. It ends a run in which the input has asked for a slow pace.
const MAX_WRITES: usize = 40;

fn store(initiates: bool) -> Store {
    let store = options(&SimDisk::default()).open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    for number in 0..12 {
        txn.insert_at([u8::from(initiates), number], [number; 200], Version::from_micros(1))
            .unwrap();
    }
    txn.commit().unwrap();
    store
}

fn sync_options() -> SyncOptions {
    SyncOptions::new().seed(0).offer_protocol_2(true)
}

fn packet(kind: u8, body: &[u8]) -> Vec<u8> {
    [&(u32::from(kind) << 24 | body.len() as u32).to_be_bytes(), body].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let mut sessions = [
        Session::answer(&store(false), &AnswerOptions::new()),
        Session::reconcile(&store(true), &sync_options()).unwrap(),
    ];
    let mut heard = [Vec::new(), Vec::new()];
    for speaker in [1, 0].into_iter().cycle().take(20) {
        while let Some(frame) = sessions[speaker].poll_frame().unwrap() {
            sessions[1 - speaker].handle_frame(&frame).unwrap();
            heard[1 - speaker].push(packet(0, &frame));
        }
    }
    let statuses = [&[0, 0, 0, 0, 0, 0, 0, 4, 0][..], &[1], &[2, 0, 1], &[3], &[4], &[5]];
    let others = [Vec::new(), packet(1, &[1; 8]), packet(2, &[]), packet(3, &[])];
    let mut seeds = Vec::new();
    for extra in statuses.map(|body| packet(4, body)).into_iter().chain(others) {
        for (side, packets) in heard.iter().enumerate() {
            for (before, after) in (0..packets.len()).map(|at| packets.split_at(at)) {
                seeds.push(
                    [vec![side as u8], before.concat(), extra.clone(), after.concat()].concat(),
                );
            }
        }
    }
    seeds
}

struct Script<'a> {
    input: &'a [u8],
    writes: usize,
}

impl Read for Script<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer)
    }
}

impl Write for Script<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writes += 1;
        Ok(if self.writes > MAX_WRITES { 0 } else { bytes.len() })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fuzz_target!(init: write_seeds("link", seeds()), |input: &[u8]| {
    let Some((side, input)) = input.split_first() else { return };
    let (store, stream) = (store(side % 2 == 1), Script { input, writes: 0 });
    let outcome =
        if side % 2 == 1 { store.reconcile_with(stream, &sync_options()) } else { store.answer(stream) };
    if let Err(error) = outcome {
        assert!(!error.to_string().contains(char::is_control), "the peer's text is not escaped");
    }
    let damage = store.verify().unwrap();
    assert!(damage.is_empty(), "{damage:?}");
});
