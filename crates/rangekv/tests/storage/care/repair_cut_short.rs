//! A repair that is cut short, by the power, the disk or the link, leaves the store no worse.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use fastrand::Rng;
use rangekv::{Damage, Store, SyncOptions};

use super::repair::{open, replica_of, varied_disk, zero};
use crate::decrypter::plain_contents;
use crate::pages::pages_at;
use crate::sim::{Fault, Media, SimDisk};
use crate::support::*;

/// A stream to a thread that answers syncs. It calls a hook before each read.
pub struct Answered(TcpStream, Box<dyn FnMut() -> io::Result<()>>);

impl Answered {
    pub fn by(peer: &Store, mut hook: impl FnMut() + 'static) -> Self {
        Self::failing(peer, move || {
            hook();
            Ok(())
        })
    }

    fn failing(peer: &Store, hook: impl FnMut() -> io::Result<()> + 'static) -> Self {
        let (listener, peer) = (TcpListener::bind("127.0.0.1:0").unwrap(), peer.clone());
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (other_end, _) = listener.accept().unwrap();
        [&stream, &other_end].into_iter().for_each(|end| end.set_nodelay(true).unwrap());
        std::thread::spawn(move || while peer.answer(&other_end).is_ok() {});
        Self(stream, Box::new(hook))
    }
}

impl Read for Answered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1().and_then(|()| self.0.read(buffer))
    }
}

impl Write for Answered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A disk whose store has lost leaves and branches, its damage, and a peer that has everything.
fn damaged(rng: &mut Rng, is_encrypted: bool) -> (SimDisk, Vec<Damage>, Store) {
    loop {
        let disk = varied_disk(rng, is_encrypted);
        let (peer, file) = (replica_of(&disk), plain_contents(&disk));
        for (level, pages) in [(0, 6), (1, 2)] {
            let mut all = pages_at(&file, level);
            rng.shuffle(&mut all);
            all.into_iter().take(pages).for_each(|page| zero(&disk, page));
        }
        let damage = open(&disk).verify().unwrap();
        if !damage.is_empty() && damage.iter().all(|damage| damage.tree.is_some()) {
            return (disk, damage, peer);
        }
    }
}

/// The store has just the damage that it had, or none. Says which, and sees that a repair ends it.
fn is_mended(media: Media, damage: &[Damage], peer: &Store) -> bool {
    let store = open(&SimDisk::holding(media));
    let found = store.verify().unwrap();
    assert!(found.is_empty() || found == damage, "{found:?}");
    assert!(store.repair([peer], &SyncOptions::new()).unwrap().lost.is_empty());
    assert_sound(&store);
    assert!(all_records(&store).unwrap() == all_records(peer).unwrap());
    found.is_empty()
}

#[test]
fn by_a_power_cut() {
    for seed in seeds(6, 300) {
        let rng = &mut Rng::with_seed(seed);
        let (disk, damage, peer) = damaged(rng, seed % 2 == 1);
        let store = open(&disk);
        let (repaired, moments) = disk.record(|| store.repair([&peer], &SyncOptions::new()));
        assert_eq!(repaired.unwrap().repaired, damage);
        let mut unmended = 0;
        for media in &moments {
            for _ in 0..media.outcomes_worth_trying() {
                unmended += u32::from(!is_mended(media.after_power_cut(rng), &damage, &peer));
            }
        }
        assert!(unmended > 0 && is_mended(disk.media().after_power_cut(rng), &damage, &peer));
    }
}

/// A read that fails is damage to a repair, and is mended like any other.
#[test]
fn by_a_failing_disk_or_a_kill() {
    for seed in seeds(2, 40) {
        let rng = &mut Rng::with_seed(seed);
        let (damaged, damage, peer) = damaged(rng, seed % 2 == 1);
        for calls in (0..).step_by(if is_long_run() { 1 } else { 5 }) {
            let disk = SimDisk::holding(damaged.media());
            let store = open(&disk);
            disk.plan([Fault::Io, Fault::Full, Fault::Kill][rng.usize(..3)], calls, rng.fork());
            let repaired = store.repair([&peer], &SyncOptions::new());
            let struck = disk.heal();
            let mended = is_mended(disk.media().after_power_cut(rng), &damage, &peer);
            assert!(mended || repaired.is_err(), "seed {seed}, call {calls}");
            if struck.is_none() {
                break;
            }
        }
    }
}

#[test]
fn by_a_broken_link() {
    let disk = loaded_disk(2_000);
    let (peer, leaves) = (replica_of(&disk), pages_at(&disk.contents(STORE), 0));
    [3, 20, 40].into_iter().for_each(|leaf| zero(&disk, leaves[leaf]));
    let (store, before) = (open(&disk), disk.contents(STORE));
    for reads in 0_u32.. {
        let mut left = reads;
        let stream = Answered::failing(&peer, move || {
            left = left.checked_sub(1).ok_or(io::ErrorKind::ConnectionReset)?;
            Ok(())
        });
        if store.repair([stream], &SyncOptions::new()).is_ok() {
            assert!(reads >= 3, "each range takes a read");
            break;
        }
        assert!(disk.contents(STORE) == before);
    }
    assert!(all_records(&store).unwrap() == all_records(&peer).unwrap());
}
