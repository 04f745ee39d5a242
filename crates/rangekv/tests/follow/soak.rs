//! Five processes in a ring, each of which writes, serves and follows the next through a relay. The
//! relays stall and cut, and three of the processes are killed again and again. It runs for a few
//! seconds, or with `RANGEKV_LONG` for ten minutes, after which memory and files must have levelled off.

use std::io::{self, BufRead, BufReader, Lines};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use rangekv::{Error, Options, Remote, ServerOptions, Store, SyncError, SyncOptions};

use crate::relay::Relay;
use crate::support::*;

const PROCESSES: usize = 5;
/// The first so many are never killed, so that a leak would show in them.
const SPARED: usize = 2;
const KEYS: u32 = 3000;
const TIMEOUT: Duration = Duration::from_secs(2);
/// Has the process's number, its store's path, and its peer's address.
const ROLE: &str = "RANGEKV_SOAK_ROLE";
const SAYS: &str = "soak: ";

/// One of the five. It writes until it reads a line, and runs until its input ends.
#[test]
#[ignore = "the soak runs it as a process"]
fn replica() {
    let Ok(role) = std::env::var(ROLE) else { return };
    let [number, path, peer] = role.split('\n').collect::<Vec<_>>()[..] else { panic!("{role}") };
    let store = Options::new().cache_bytes(4 << 20).open(path).unwrap();
    let (server, _) = hub(&store, &ServerOptions::new().timeout(TIMEOUT));
    let options = SyncOptions::new().timeout(TIMEOUT);
    let follower = store.follow(&Remote::tcp(peer, &secret()), &options).unwrap();
    println!("\n{SAYS}{}", server.local_addr());
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || io::stdin().lines().try_for_each(|_| sender.send(())));

    let counter = format!("counter/{number}");
    let mut count: u64 = text(&store, &counter).map_or(0, |count| count.parse().unwrap());
    while lines.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
        let first = fastrand::u32(..KEYS - 700);
        match fastrand::u8(..100) {
            0 => fill(&store, first..first + 700),
            1..25 => store.remove(format!("key/{first:012}")).unwrap(),
            _ => fill(&store, first..first + fastrand::u32(1..5)),
        }
        count += 1;
        store.insert(&counter, count.to_string()).unwrap();
        match follower.wait_synced(Duration::from_millis(50)) {
            Ok(()) => println!("{SAYS}{count}"),
            Err(Error::Sync(SyncError::NotSynced { .. })) => {}
            Err(error) => panic!("{error}"),
        }
    }
    follower.retry_now();
    lines.iter().for_each(drop);
}

struct Process {
    number: usize,
    child: Child,
    said: Lines<BufReader<ChildStdout>>,
}

impl Process {
    fn start(number: usize, path: &Path, relays: &[Relay]) -> Self {
        let peer = relays[(number + 1) % PROCESSES].address;
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["soak::replica", "--exact", "--ignored", "--nocapture"])
            .env(ROLE, format!("{number}\n{}\n{peer}", path.display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let said = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut process = Self { number, child, said };
        relays[number].aim(process.next_word().unwrap().parse().unwrap());
        process
    }

    fn next_word(&mut self) -> Option<String> {
        self.said.by_ref().flatten().find_map(|line| Some(line.strip_prefix(SAYS)?.to_owned()))
    }

    /// Kills it, and checks that the next store has the last count that was confirmed to it.
    fn kill(mut self, paths: &[PathBuf]) {
        assert!(self.child.try_wait().unwrap().is_none(), "process {} has failed", self.number);
        self.child.kill().and(self.child.wait()).unwrap();
        let confirmed = std::iter::from_fn(|| self.next_word()).last();
        let peer = Store::open(&paths[(self.number + 1) % PROCESSES]).unwrap();
        let count = |text: Option<String>| text.map(|text| text.parse::<u64>().unwrap());
        assert!(count(text(&peer, &format!("counter/{}", self.number))) >= count(confirmed));
    }

    /// Where the system tells it.
    fn resident_bytes(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        line.trim_end_matches("kB").trim().parse::<u64>().ok().map(|kib| kib << 10)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn five_processes_end_equal_whatever_befalls_them() {
    let is_long = std::env::var_os("RANGEKV_LONG").is_some();
    let (time, step) = match is_long {
        true => (Duration::from_secs(600), Duration::from_secs(1)),
        false => (Duration::from_secs(3), Duration::from_millis(250)),
    };
    let directory = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..PROCESSES).map(|it| directory.path().join(it.to_string())).collect();
    let relays: Vec<_> = (0..PROCESSES).map(|_| Relay::new()).collect();
    let start = |number: usize| Process::start(number, &paths[number], &relays);
    let mut processes: Vec<_> = (0..PROCESSES).map(start).collect();

    // For each third of the time: the largest file, and the most memory of a spared process.
    let (mut peaks, mut faults, started) = ([[0; 2]; 3], [0; 3], Instant::now());
    while let third @ 0..3 = (started.elapsed().div_duration_f64(time) * 3.0) as usize {
        std::thread::sleep(step);
        let (relay, fault) = (&relays[fastrand::usize(..PROCESSES)], fastrand::usize(..8));
        match fault {
            0 => {
                let number = fastrand::usize(SPARED..PROCESSES);
                processes.remove(number).kill(&paths);
                processes.insert(number, start(number));
            }
            1 => relay.cut(false),
            2 => relay.stall(true),
            _ => relay.stall(false),
        }
        faults.get_mut(fault).into_iter().for_each(|count| *count += 1);
        let files = paths.iter().map(|path| path.metadata().unwrap().len());
        let memory = processes[..SPARED].iter().filter_map(Process::resident_bytes);
        for (peak, now) in peaks[third].iter_mut().zip([files.max(), memory.max()]) {
            *peak = now.unwrap_or(0).max(*peak);
        }
    }
    println!(
        "kills, cuts and stalls: {faults:?}; bytes of file and of memory by thirds: {peaks:?}"
    );

    relays.iter().for_each(|relay| relay.stall(false));
    for process in &mut processes {
        io::Write::write_all(process.child.stdin.as_mut().unwrap(), b"\n").unwrap();
    }
    let stores: Vec<_> = paths.iter().map(|path| Store::open(path).unwrap()).collect();
    let fingerprints = || stores.iter().map(|it| it.fingerprint(..).unwrap()).collect::<Vec<_>>();
    eventually(|| {
        let before = fingerprints();
        std::thread::sleep(Duration::from_millis(300));
        before.iter().all(|one| *one == before[0]) && fingerprints() == before
    });
    processes.into_iter().for_each(|process| process.kill(&paths));
    assert!(stores.iter().all(|store| store.verify().unwrap().is_empty()));
    assert!(stores[0].scan_prefix("counter/").count() > 0);
    if is_long {
        let has_levelled = |what: usize| peaks[2][what] <= peaks[1][what] + peaks[1][what] / 4;
        assert!(has_levelled(0) && has_levelled(1), "{peaks:?}");
    }
}
