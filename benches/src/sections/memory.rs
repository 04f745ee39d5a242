//! Peak memory in large syncs. Each side is a new process of this program that does nothing else,
//! and prints the most that it had resident.

use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rangekv::{Options, Remote, Secret, Server};

use crate::machine;
use crate::measure::timed;
use crate::replicas::{StoreFile, Workshop, check_equal};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 2] = [Row::FirstCopy, Row::HalfMissing];
const MIB: u64 = 1 << 20;

/// One side of a sync.
#[derive(Args)]
pub struct Side {
    store: PathBuf,
    secret: PathBuf,
    cache_mib: usize,
    /// The server to sync with. Without it, print an address and serve until standard input ends.
    server: Option<String>,
}

impl Side {
    pub fn run(self) -> Result<()> {
        let store = Options::new().cache_bytes(self.cache_mib << 20).open(self.store)?;
        let secret = Secret::read(self.secret)?;
        if let Some(address) = self.server {
            store.reconcile(&Remote::tcp(address, &secret))?;
        } else {
            let server = Server::start(&store, "127.0.0.1:0", &secret)?;
            println!("{}", server.local_addr());
            io::copy(&mut io::stdin(), &mut io::sink())?;
            server.shutdown();
        }
        println!("{}", machine::peak_memory_bytes()?);
        Ok(())
    }
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let cache_mib = u64::from(settings.memory_cache_mib);
    let caption = format!("One run each, with a cache of {cache_mib} MiB on each side.");
    let mut table =
        Table::new(caption, ["records", "work", "sent by", "sender", "receiver", "time"]);
    for records in [settings.records, settings.many_records()] {
        for row in ROWS.into_iter().filter(|&row| settings.wants(row)) {
            for sent_by in ["server", "client"] {
                let sender = workshop.full(records)?;
                let (work, receiver) = match row {
                    Row::FirstCopy => ("first copy", workshop.empty()?),
                    _ => ("every second record missing", workshop.half(records)?),
                };
                eprintln!(
                    "peak memory: {work}, {} records, sent by the {sent_by}",
                    grouped(records)
                );
                let (peaks, seconds) = if sent_by == "server" {
                    sync(&sender, &receiver, cache_mib)?
                } else {
                    let ([server, client], seconds) = sync(&receiver, &sender, cache_mib)?;
                    ([client, server], seconds)
                };
                check_equal(&sender.open()?, &receiver.open()?, records)?;
                let [sender, receiver] =
                    peaks.map(|bytes| format!("{:.1} MiB", bytes as f64 / MIB as f64));
                let time = Unit::Seconds.show(seconds);
                table.push([
                    grouped(records),
                    work.to_owned(),
                    sent_by.to_owned(),
                    sender,
                    receiver,
                    time,
                ]);
            }
        }
    }
    Ok(table)
}

/// The peak bytes of the server and of the client, and the seconds that the client ran.
fn sync(served: &StoreFile, client: &StoreFile, cache_mib: u64) -> Result<([u64; 2], f64)> {
    let secret = served.path().with_extension("secret");
    Secret::generate()?.write_new(&secret)?;
    // On an early return the server's standard input closes, which ends it.
    let mut server = spawn(served, &secret, cache_mib, None)?;
    let mut server_says =
        BufReader::new(server.stdout.take().context("the server has no output")?).lines();
    let address = server_says.next().context("the server did not start")??;
    let (output, seconds) = timed(|| -> Result<_> {
        Ok(spawn(client, &secret, cache_mib, Some(&address))?.wait_with_output()?)
    })?;
    ensure!(output.status.success(), "the client failed");
    // `wait` closes the server's standard input first.
    ensure!(server.wait()?.success(), "the server failed");
    let server_peak = server_says.next().context("the server gave no figure")??.parse()?;
    Ok(([server_peak, String::from_utf8(output.stdout)?.trim().parse()?], seconds))
}

fn spawn(store: &StoreFile, secret: &Path, cache_mib: u64, server: Option<&str>) -> Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["side", "--"])
        .arg(store.path())
        .arg(secret)
        .arg(cache_mib.to_string())
        .args(server);
    Ok(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?)
}
