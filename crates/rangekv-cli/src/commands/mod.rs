//! The commands, with their help. Each one's arguments and work are in the module named for it.

mod archive;
mod care;
mod changes;
mod export;
mod forget;
mod init;
mod purge;
mod read;
mod repair;
mod restore;
mod stat;
mod verify;
mod write;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::args::Globals;
use crate::error::{Outcome, Result};
use crate::output::Stdout;
use crate::{import, replicate};

const AFTER_HELP: &str = "\
Examples:
  rangekv import a.rkv users.csv --key id
  rangekv get a.rkv 1001
  rangekv sync b.rkv a.rkv
  rangekv help import

Exit codes:
  0  done
  1  no such key (get), differences (diff), records held back or lost (sync), damage (verify,
     archive verify), a stale cursor (changes), stale clients (clients --stale)
  2  an error";

/// An ordered key-value store whose replicas sync at a cost set by their difference
#[derive(clap::Parser, Debug)]
#[command(name = "rangekv", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub globals: Globals,
}

#[derive(clap::Subcommand, Debug)]
pub enum Command {
    /// Make a store with a chosen fingerprint scheme, format or key, empty or as a copy
    #[command(after_help = "Examples:
  rangekv init a.rkv
  rangekv init a.rkv --label-secret-file label.secret
  rangekv init a.rkv --format 2
  rangekv init new.rkv --scheme ristretto --copy-from old.rkv
  rangekv init a.rkv --encryption-key-file store.key
  rangekv init encrypted.rkv --encryption-key-file store.key --copy-from plain.rkv
  rangekv init plain.rkv --copy-from encrypted.rkv --peer-encryption-key-file store.key")]
    Init(init::Init),

    /// Set a key's value, making the store if it is missing
    #[command(after_help = "Examples:
  rangekv put a.rkv user/7 Ada
  rangekv put a.rkv logo --tree images < logo.png
  rangekv put a.rkv 00ff 'a binary key' --hex
  rangekv put a.rkv user/7 Ada --at 2025-01-31T12:00:00Z
  rangekv put a.rkv o1 '{\"status\":\"open\"}' --tree orders --documents

In a tree of documents it writes only the fields that differ.")]
    Put(write::Put),

    /// Change some fields of a document, by a JSON merge patch (RFC 7396)
    #[command(after_help = "Examples:
  rangekv patch a.rkv o1 '{\"status\":\"done\",\"note\":null}' --tree orders
  rangekv patch a.rkv o1 --tree orders < patch.json

It makes the document, the tree and the store if they are missing.")]
    Patch(write::Patch),

    /// Print a key's value; exit 1 if there is none
    #[command(after_help = "Examples:
  rangekv get a.rkv user/7
  rangekv get a.rkv logo --tree images > logo.png")]
    Get(read::Get),

    /// Delete a key or a range of keys, leaving tombstones that carry the delete to peers
    #[command(after_help = "Examples:
  rangekv del a.rkv user/7
  rangekv del a.rkv user/7 --at 2025-01-31T12:00:00Z
  rangekv del a.rkv --prefix session/
  rangekv del a.rkv --tree drafts --all")]
    Del(write::Del),

    /// Forget a range of records here, while peers keep them
    #[command(after_help = "Examples:
  rangekv evict a.rkv --tree readings --to 2025-01
  rangekv evict a.rkv --tree cache --all

It does not check that a peer has them. `rangekv sync --push --evict` does.")]
    Evict(forget::Evict),

    /// Forget a whole tree here, while peers keep it
    #[command(after_help = "Examples:
  rangekv drop-tree a.rkv drafts
  rangekv drop-tree a.rkv settings --local")]
    DropTree(forget::DropTree),

    /// List keys and values in key order, one record a line
    #[command(after_help = "Examples:
  rangekv scan a.rkv --prefix user/ --limit 10
  rangekv scan a.rkv --from a --to n --keys-only
  rangekv scan a.rkv --reverse --limit 1")]
    Scan(read::Scan),

    /// Count records and tombstones, and print their fingerprint
    #[command(after_help = "Examples:
  rangekv stat a.rkv
  rangekv stat a.rkv --all-trees
  rangekv stat a.rkv --prefix user/ --json")]
    Stat(stat::Stat),

    /// List the named trees
    #[command(after_help = "Examples:
  rangekv trees a.rkv")]
    Trees(read::Trees),

    /// Load JSON Lines, CSV, TSV or a sled database: all of it, or nothing
    #[command(after_help = "Examples:
  rangekv import a.rkv users.csv --key id
  rangekv import a.rkv users.jsonl --key id --value name --version-field updated_at
  zcat dump.jsonl.gz | rangekv import a.rkv - --at 2025-01-31T00:00:00Z
  rangekv import a.rkv users.csv --key id --skip-unchanged --delete-missing
  rangekv import a.rkv orders.jsonl --key id --tree orders --documents
  rangekv import a.rkv replaced.jsonl --restore
  rangekv import a.rkv old-db --format sled")]
    Import(import::Import),

    /// Write records as JSON Lines in key order, or as a sled database
    #[command(after_help = "Examples:
  rangekv export a.rkv --prefix user/ | jq -r .value
  rangekv export a.rkv --with-versions --output dump.jsonl
  rangekv export a.rkv --format sled --output new-db")]
    Export(export::Export),

    /// List the records that have changed since a cursor, and then a new cursor
    #[command(after_help = changes::HELP)]
    Changes(changes::Changes),

    #[command(flatten)]
    Replicate(replicate::Command),

    /// Drop old tombstones, and set the horizon that spreads to peers
    #[command(after_help = "Examples:
  rangekv purge a.rkv --before 30d --all-trees
  rangekv purge a.rkv --tree users --before 2025-01-01T00:00:00Z

Choose an age longer than any replica stays out of touch. On a hub, `rangekv clients --stale`
lists those that have been away for longer, and the purge warns of them.
A store that syncs only some keys sets a horizon only for those.")]
    Purge(purge::Purge),

    /// Mend a store that was written or purged while the machine's clock was ahead
    ///
    /// Records and tombstones from the future get the current time as their version, and the
    /// store's clock and horizons come down to it. A repaired record beats every earlier write to
    /// its key on other replicas.
    #[command(after_help = "Examples:
  rangekv repair-clock a.rkv --dry-run
  rangekv repair-clock a.rkv

First make sure that this machine's clock is right.")]
    RepairClock(repair::RepairClock),

    /// Check the whole file; exit 1 and name the key ranges if it is damaged
    #[command(after_help = "Examples:
  rangekv verify a.rkv
  rangekv verify a.rkv --metrics-file verify.prom")]
    Verify(verify::Verify),

    /// Give free space back to the file system
    #[command(after_help = "Examples:
  rangekv compact a.rkv")]
    Compact(care::Compact),

    /// Give a store format 3, which rangekv 0.1 and 0.2 cannot open
    ///
    /// It is one step that rewrites no records, and is safe to interrupt. It is refused while an
    /// older release has the store open for writing, or is reading it. There is no way back.
    #[command(after_help = "Examples:
  rangekv backup a.rkv a-before.rkv
  rangekv upgrade a.rkv")]
    Upgrade(care::Upgrade),

    /// Change the key of an encrypted store
    ///
    /// It is one step that rewrites no records. If it is interrupted, the old key or the new one opens
    /// the store. Backups and other copies keep the old key, and whoever has that and one of them can
    /// still read this store. To shut them out too, copy it with `rangekv init --copy-from`.
    #[command(after_help = "Examples:
  rangekv keygen new.key
  rangekv rekey a.rkv --encryption-key-file old.key --new-encryption-key-file new.key")]
    Rekey(care::Rekey),

    /// Write a consistent copy of a store, even while it is in use
    #[command(after_help = "Examples:
  rangekv backup a.rkv a-monday.rkv")]
    Backup(care::Copy),

    /// Make, list, check or prune an archive: a folder or a bucket that stores sync through, with its history
    #[command(subcommand, after_help = archive::HELP)]
    Archive(archive::Command),

    /// Make a store read as a backup or an archive's past state does, by new writes and deletes that reach every replica
    #[command(after_help = restore::HELP)]
    Restore(restore::Restore),

    /// Copy what is intact in a damaged store, and list what is lost
    ///
    /// Intact records that may be outdated or uncommitted, or whose tree has lost its name, go to a
    /// second store, DEST.doubtful. The output then says so.
    #[command(after_help = "Examples:
  rangekv salvage damaged.rkv mended.rkv
  rangekv sync mended.rkv healthy.rkv")]
    Salvage(care::Copy),

    /// Print a completion script for a shell
    #[command(after_help = "Examples:
  rangekv completions bash > ~/.local/share/bash-completion/completions/rangekv
  rangekv completions fish > ~/.config/fish/completions/rangekv.fish")]
    Completions {
        /// The shell that will load the script
        shell: Shell,
    },
}

impl Command {
    pub fn logs_json(&self) -> bool {
        matches!(self, Self::Replicate(command) if command.logs_json())
    }

    pub fn run(self, globals: &Globals) -> Result<Outcome> {
        match self {
            Self::Get(get) => return get.run(globals),
            Self::Changes(changes) => return changes.run(globals),
            Self::Archive(command) => return command.run(),
            Self::Verify(store) => return store.run(globals),
            Self::Replicate(command) => return replicate::run(command, globals),
            Self::Init(init) => init.run(globals),
            Self::Put(put) => put.run(globals),
            Self::Patch(patch) => patch.run(globals),
            Self::Del(del) => del.run(globals),
            Self::Evict(evict) => evict.run(globals),
            Self::DropTree(tree) => tree.run(globals),
            Self::Scan(scan) => scan.run(globals),
            Self::Stat(stat) => stat.run(globals),
            Self::Trees(trees) => trees.run(globals),
            Self::Import(import) => import.run(globals),
            Self::Export(export) => export.run(globals),
            Self::Purge(purge) => purge.run(globals),
            Self::RepairClock(repair) => repair.run(globals),
            Self::Compact(store) => store.run(globals),
            Self::Upgrade(store) => store.run(globals),
            Self::Rekey(rekey) => rekey.run(globals),
            Self::Backup(copy) => copy.backup(globals),
            Self::Restore(restore) => restore.run(globals),
            Self::Salvage(copy) => copy.salvage(globals),
            Self::Completions { shell } => completions(shell),
        }?;
        Ok(Outcome::Done)
    }
}

fn completions(shell: Shell) -> Result<()> {
    // The generator panics on a failed write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "rangekv", &mut script);
    let mut out = Stdout::new();
    out.bytes(&script)?;
    out.finish()
}
