//! A hub with many followers. The hub is a process of its own, so that its memory and CPU time can
//! be told apart. The followers are real ones in this process, each with a small temporary store.

use std::io::{self, BufRead, BufReader, Lines, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use rangekv::{
    Direction, FollowState, Follower, Options, Remote, Secret, ServerOptions, Store, SyncOptions,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{PATIENCE, link_bytes, percent};
use crate::machine;
use crate::measure::median;
use crate::replicas::StoreFile;
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

/// The keys that the followers pull.
const PREFIX: &str = "followed/";
const FIRST_RECORDS: u64 = 100;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// Two pings in each direction, and the one check that comes after a sync.
const IDLE_TIME: Duration = Duration::from_secs(60);

/// It prints its address. Then it answers each line of input with a figure:
///
/// | line | what it does first | figure |
/// |---|---|---|
/// | `memory` | | its peak memory |
/// | `cpu` | | its CPU time |
/// | `write PREFIX COUNT MICROSECONDS` | writes so many keys, with such a pause after each | its CPU time |
#[derive(Args)]
pub struct Hub {
    store: PathBuf,
    secret: PathBuf,
    timeout_seconds: u64,
}

impl Hub {
    pub fn run(self) -> Result<()> {
        let store = Store::open(self.store)?;
        for number in 0..FIRST_RECORDS {
            store.insert(format!("{PREFIX}{number:07}"), [0; 100])?;
        }
        let options = ServerOptions::new().timeout(Duration::from_secs(self.timeout_seconds));
        let server = options.start(&store, "127.0.0.1:0", &Secret::read(self.secret)?)?;
        println!("{}", server.local_addr());
        for line in io::stdin().lines() {
            let figure = match Vec::from_iter(line?.split(' '))[..] {
                ["memory"] => machine::peak_memory_bytes()? as f64,
                ["cpu"] => machine::cpu_seconds(),
                ["write", prefix, count, pause] => {
                    for number in 0..count.parse::<u64>()? {
                        store.insert(format!("{prefix}{number}"), [1; 100])?;
                        thread::sleep(Duration::from_micros(pause.parse()?));
                    }
                    machine::cpu_seconds()
                }
                _ => bail!("the hub got a line that it does not know"),
            };
            println!("{figure}");
        }
        Ok(())
    }
}

/// A running [`Hub`]. Dropping this closes its standard input, which ends it.
pub(super) struct HubProcess {
    pub remote: Remote,
    process: Child,
    input: ChildStdin,
    lines: Lines<BufReader<ChildStdout>>,
}

impl HubProcess {
    pub fn start(file: &StoreFile, timeout: Duration) -> Result<Self> {
        // Each follower in this process has several open files.
        let most = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
        let (secret, secret_file) = (Secret::generate()?, file.path().with_extension("secret"));
        secret.write_new(&secret_file)?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["hub", "--"])
            .arg(file.path())
            .arg(secret_file)
            .arg(timeout.as_secs().to_string());
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (input, output) =
            process.stdin.take().zip(process.stdout.take()).context("no pipes")?;
        let mut lines = BufReader::new(output).lines();
        let remote = Remote::tcp(lines.next().context("the hub did not start")??, &secret);
        Ok(Self { remote, process, input, lines })
    }

    pub fn ask(&mut self, line: &str) -> Result<f64> {
        self.input.write_all(format!("{line}\n").as_bytes())?;
        Ok(self.lines.next().context("the hub has ended")??.parse()?)
    }

    /// A new, small store that follows the hub and has caught up.
    pub fn follower(&self, options: &SyncOptions) -> Result<(Store, Follower)> {
        let store = Options::new().cache_bytes(256 << 10).temporary()?;
        let follower = store.follow(&self.remote, options)?;
        follower.wait_first_sync(PATIENCE)?;
        Ok((store, follower))
    }

    pub fn end(mut self) -> Result<()> {
        drop(self.input);
        ensure!(self.process.wait()?.success(), "the hub failed");
        Ok(())
    }
}

pub fn run(settings: &Settings, file: &StoreFile, table: &mut Table) -> Result<()> {
    let mut hub = HubProcess::start(file, DEFAULT_TIMEOUT)?;
    let alone_bytes = hub.ask("memory")?;
    let options = SyncOptions::new().direction(Direction::Pull).prefix(PREFIX);
    let mut followers = Vec::new();
    for _ in 0..settings.followers {
        let (store, follower) = hub.follower(&options)?;
        ensure!(store.len()? == FIRST_RECORDS, "a follower lacks records");
        followers.push((store, follower));
    }
    thread::sleep(Duration::from_secs(2));
    let all_bytes = || followers.iter().map(|(_, follower)| link_bytes(follower)).sum::<u64>();
    let (bytes_before, cpu_before) = (all_bytes(), hub.ask("cpu")?);
    thread::sleep(IDLE_TIME);
    let (link_bytes, cpu_seconds) = (all_bytes() - bytes_before, hub.ask("cpu")? - cpu_before);

    let mut delays = Vec::new();
    for round in 0..settings.repeats {
        let (prefix, started) = (format!("{PREFIX}new{round:04}/"), Instant::now());
        hub.ask(&format!("write {prefix} 1 0"))?;
        for (store, _) in &followers {
            while !store.contains_key(format!("{prefix}0"))? {
                ensure!(started.elapsed() < PATIENCE, "a write does not reach a follower");
                thread::sleep(Duration::from_micros(500));
            }
        }
        delays.push(started.elapsed().as_secs_f64());
        thread::sleep(Duration::from_secs(1));
    }
    let is_live = |(_, follower): &(_, Follower)| follower.status().state == FollowState::Live;
    ensure!(followers.iter().all(is_live), "a follower has lost its link");

    let count = grouped(settings.followers);
    for (work, figure) in [
        (
            "an idle link's bytes in its first minute".to_owned(),
            Unit::Bytes.show(link_bytes as f64 / settings.followers as f64),
        ),
        (
            format!("a hub's memory for {count} followers"),
            Unit::Bytes.show(hub.ask("memory")? - alone_bytes),
        ),
        (
            "its share of a core while they are idle".to_owned(),
            percent(cpu_seconds / IDLE_TIME.as_secs_f64()),
        ),
        ("one write reaches them all".to_owned(), Unit::Seconds.show(median(&mut delays))),
    ] {
        table.push([work, figure]);
    }
    drop(followers);
    hub.end()
}
