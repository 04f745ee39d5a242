//! `archive`: making, listing, checking and pruning one. `sync`, `diff` and `restore` do the rest.

use std::ffi::OsString;

use rangekv::{Archive, ArchiveCheck, ArchiveHistory, DamagedFile, PruneReport, Version};
use serde_json::{Value, json};

use crate::args::ArchiveFlags;
use crate::args::time::{self, parse_real_time};
use crate::error::{Error, Outcome, Result};
use crate::escape::peer_name;
use crate::output::{self, Stdout, count, size};
use crate::progress;

pub const HELP: &str = "\
An ARCHIVE is one of:
  dir://PATH           a folder, on this machine or a network drive, or carried by a file-syncing tool
  s3://BUCKET/PREFIX   a bucket, with the usual AWS_* variables
  https://HOST/PATH    a static host, for reading; or http://

Examples:
  rangekv archive init dir:///mnt/backup/app
  rangekv sync a.rkv dir:///mnt/backup/app
  rangekv archive list dir:///mnt/backup/app
  rangekv restore a.rkv dir:///mnt/backup/app --at 1d
  rangekv archive prune dir:///mnt/backup/app --before 30d";

#[derive(clap::Subcommand, Debug)]
pub enum Command {
    /// Make an empty archive; with --secret-file it is encrypted
    Init(Target),
    /// List the times to which `restore --at` can go back, and the records that each sync added
    List(Listing),
    /// Read and check every file; exit 1 if any is missing or damaged
    Verify(Listing),
    /// Free what only the states before a time need
    Prune {
        #[command(flatten)]
        listing: Listing,
        /// Keep the state as of this time and all later ones: RFC 3339, Unix microseconds, or an age such as 30d
        #[arg(long, value_name = "TIME", value_parser = parse_real_time)]
        before: Version,
    },
    /// Do without the damaged files that no replica can heal; their records may be lost
    GiveUp(Listing),
    /// Take out the records that a writer with a wrong clock has dated in the future
    DropFuture(Target),
}

#[derive(clap::Args, Debug)]
pub struct Target {
    /// Where it is, such as dir://PATH or s3://BUCKET/PREFIX
    archive: OsString,
    #[command(flatten)]
    flags: ArchiveFlags,
}

#[derive(clap::Args, Debug)]
pub struct Listing {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub fn run(self) -> Result<Outcome> {
        match self {
            Self::Init(target) => {
                target.with("making", Archive::init)?;
                let kind = if target.flags.secret_file.is_some() { "encrypted " } else { "" };
                output::print(format_args!("made an {kind}archive at {}", target.name()))
            }
            Self::List(listing) => return listing.list(),
            Self::Verify(listing) => return listing.verify(),
            Self::Prune { listing, before } => listing.prune(before),
            Self::GiveUp(listing) => listing.give_up(),
            Self::DropFuture(target) => {
                let dropped = target.with("merging", Archive::drop_future)?;
                output::print(format_args!("dropped {} from the future", count(dropped, "record")))
            }
        }?;
        Ok(Outcome::Done)
    }
}

impl Target {
    fn name(&self) -> String {
        peer_name(&self.archive)
    }

    fn with<T>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&Archive) -> rangekv::Result<T>,
    ) -> Result<T> {
        let done = self
            .flags
            .open(&self.archive)
            .and_then(|archive| Ok(progress::during(doing, || work(&archive))?));
        done.map_err(|error| error.at(self.name()))
    }
}

impl Listing {
    fn list(&self) -> Result<Outcome> {
        let ArchiveHistory { states, damaged, .. } = self.target.with("listing", Archive::list)?;
        let mut out = Stdout::new();
        for state in &states {
            let time = time::show_in_full(state.time);
            match self.json {
                true => out.line(json!({ "time": time, "version": state.time.as_micros(), "added": state.added }))?,
                false if state.added == 0 => out.line(time)?,
                false => out.line(format_args!("{time}\t{} added", count(state.added, "record")))?,
            }
        }
        out.finish()?;
        damaged
            .iter()
            .for_each(|file| output::warn(format_args!("{file}, so its state is not listed")));
        if states.is_empty() && damaged.is_empty() {
            output::note("the archive has no records yet");
        }
        Ok(if damaged.is_empty() { Outcome::Done } else { Outcome::Negative })
    }

    fn verify(&self) -> Result<Outcome> {
        let ArchiveCheck {
            damaged,
            is_latest_whole,
            states,
            lost_states,
            proved_ranges,
            bytes,
            ..
        } = self.target.with("verifying", Archive::verify)?;
        let (name, lines) =
            (self.target.name(), Vec::from_iter(damaged.iter().map(ToString::to_string)));
        let printed = match self.json {
            true => output::print(json!({
                "damaged": files_json(&damaged),
                "latest_whole": is_latest_whole,
                "states": states,
                "lost_states": lost_states,
                "proved_ranges": proved_ranges,
                "bytes": bytes,
            })),
            false if damaged.is_empty() => output::print(format_args!(
                "{name} is sound: {}, {} read",
                count(states, "state"),
                size(bytes)
            )),
            false => output::print(lines.join("\n")),
        };
        printed.or_else(|error| if error.is_closed_pipe() { Ok(()) } else { Err(error) })?;
        if lost_states > 0 && damaged.is_empty() {
            output::note(format_args!(
                "earlier damage has cost it {}",
                count(lost_states, "past state")
            ));
        }
        if damaged.is_empty() {
            return Ok(Outcome::Done);
        }
        output::note(format_args!(
            "{name} is damaged{}; `rangekv sync STORE ARCHIVE --repair` heals it from a replica that has the records, \
             and if there is none, `rangekv archive give-up` does without these files",
            if is_latest_whole { ", though its latest state is whole" } else { "" }
        ));
        Ok(Outcome::Negative)
    }

    fn prune(&self, before: Version) -> Result<()> {
        if time::is_far_ahead(before) {
            return Err(Error::new(format!("--before {} is in the future", time::show(before)))
                .hint("to keep only the latest state, give --before 0s"));
        }
        let PruneReport { removed_files, removed_bytes, written_bytes, oldest, .. } =
            self.target.with("pruning", |archive| archive.prune(before))?;
        let oldest = oldest.map(time::show_in_full);
        if self.json {
            return output::print(json!({
                "removed_files": removed_files,
                "removed_bytes": removed_bytes,
                "written_bytes": written_bytes,
                "oldest": oldest,
            }));
        }
        let done = match removed_files + written_bytes {
            0 => "nothing to remove".to_owned(),
            _ => format!(
                "removed {} ({}), and wrote {}",
                count(removed_files, "file"),
                size(removed_bytes),
                size(written_bytes)
            ),
        };
        let oldest = oldest.map(|time| format!("; the history now starts at {time}"));
        output::print(done + &oldest.unwrap_or_default())
    }

    fn give_up(&self) -> Result<()> {
        let files = self.target.with("verifying", Archive::give_up_damaged)?;
        if !files.is_empty() {
            output::warn(
                "the archive may now lack records, and have older ones in their place; sync every replica with it before you mirror or restore from it",
            );
        }
        match self.json {
            true => output::print(json!({ "given_up": files_json(&files) })),
            false if files.is_empty() => output::print("nothing is damaged"),
            false => files
                .iter()
                .try_for_each(|file| output::print(format_args!("gave up {}", file.name))),
        }
    }
}

fn files_json(files: &[DamagedFile]) -> Value {
    files.iter().map(|file| json!({ "file": file.name, "problem": file.problem })).collect()
}
