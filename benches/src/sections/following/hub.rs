//! A hub with many followers. The hub is a process of its own, so that its memory and CPU time can
//! be told apart. The followers are real ones in this process, each with a small temporary store.

use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rangekv::{Direction, FollowState, Options, Remote, Secret, Server, Store, SyncOptions};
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
/// Two pings in each direction, and the one check that comes after a sync.
const IDLE_TIME: Duration = Duration::from_secs(60);

/// It prints its address. Then for each line of input it writes that key, unless the line is empty,
/// and prints its peak memory and its CPU time.
#[derive(Args)]
pub struct Hub {
    store: PathBuf,
    secret: PathBuf,
}

impl Hub {
    pub fn run(self) -> Result<()> {
        let store = Store::open(self.store)?;
        for number in 0..FIRST_RECORDS {
            store.insert(format!("{PREFIX}{number:07}"), [0; 100])?;
        }
        let server = Server::start(&store, "127.0.0.1:0", &Secret::read(self.secret)?)?;
        println!("{}", server.local_addr());
        for key in io::stdin().lines() {
            Some(key?)
                .filter(|key| !key.is_empty())
                .map(|key| store.insert(key, [1; 100]))
                .transpose()?;
            println!("{} {}", machine::peak_memory_bytes()?, machine::cpu_seconds());
        }
        Ok(())
    }
}

pub fn run(settings: &Settings, file: &StoreFile, table: &mut Table) -> Result<()> {
    // Each follower here has four open files.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    let (secret, secret_file) = (Secret::generate()?, file.path().with_extension("secret"));
    secret.write_new(&secret_file)?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["hub", "--"]).arg(file.path()).arg(secret_file);
    // On an early return the hub's standard input closes, which ends it.
    let mut hub = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut input, output) = hub.stdin.take().zip(hub.stdout.take()).context("no pipes")?;
    let mut lines = BufReader::new(output).lines();
    let remote = Remote::tcp(lines.next().context("the hub did not start")??, &secret);
    let mut ask = |key: &str| -> Result<(f64, f64)> {
        writeln!(input, "{key}")?;
        let line = lines.next().context("the hub has ended")??;
        let (bytes, seconds) = line.split_once(' ').context("the hub gave no figures")?;
        Ok((bytes.parse()?, seconds.parse()?))
    };

    let (alone_bytes, _) = ask("")?;
    let options = SyncOptions::new().direction(Direction::Pull).prefix(PREFIX);
    let mut followers = Vec::new();
    for _ in 0..settings.followers {
        let store = Options::new().cache_bytes(256 << 10).temporary()?;
        let follower = store.follow(&remote, &options)?;
        follower.wait_first_sync(PATIENCE)?;
        ensure!(store.len()? == FIRST_RECORDS, "a follower lacks records");
        followers.push((store, follower));
    }
    thread::sleep(Duration::from_secs(2));
    let all_bytes = || followers.iter().map(|(_, follower)| link_bytes(follower)).sum::<u64>();
    let (bytes_before, (_, cpu_before)) = (all_bytes(), ask("")?);
    thread::sleep(IDLE_TIME);
    let (link_bytes, cpu_seconds) = (all_bytes() - bytes_before, ask("")?.1 - cpu_before);

    let mut delays = Vec::new();
    for round in 0..settings.repeats {
        let (key, started) = (format!("{PREFIX}new{round:04}"), Instant::now());
        ask(&key)?;
        for (store, _) in &followers {
            while !store.contains_key(&key)? {
                ensure!(started.elapsed() < PATIENCE, "a write does not reach a follower");
                thread::sleep(Duration::from_micros(500));
            }
        }
        delays.push(started.elapsed().as_secs_f64());
        thread::sleep(Duration::from_secs(1));
    }
    let is_live =
        |(_, follower): &(_, rangekv::Follower)| follower.status().state == FollowState::Live;
    ensure!(followers.iter().all(is_live), "a follower has lost its link");

    let count = grouped(settings.followers);
    for (work, figure) in [
        (
            "an idle link's bytes in its first minute".to_owned(),
            Unit::Bytes.show(link_bytes as f64 / settings.followers as f64),
        ),
        (
            format!("a hub's memory for {count} followers"),
            Unit::Bytes.show(ask("")?.0 - alone_bytes),
        ),
        (
            "its share of a core while they are idle".to_owned(),
            percent(cpu_seconds / IDLE_TIME.as_secs_f64()),
        ),
        ("one write reaches them all".to_owned(), Unit::Seconds.show(median(&mut delays))),
    ] {
        table.push([work, figure]);
    }
    drop((followers, input));
    ensure!(hub.wait()?.success(), "the hub failed");
    Ok(())
}
