//! `rangekv clients`: a hub's list of its named clients.

use std::path::PathBuf;

use rangekv::{ClientStatus, Version};
use serde_json::{Value, json};

use crate::args::{Globals, parse_time, time};
use crate::error::{Error, Outcome, Result};
use crate::replicate::summary::{held_json, reason_json};
use crate::{escape, output};

pub const HELP: &str = "\
`rangekv serve --access` keeps the list in the store, a few seconds behind. A sync counts if it
ran to its end, whatever its scope. But --stale counts no push of a client that has ever pulled.

Examples:
  rangekv clients hub.rkv
  rangekv clients hub.rkv --stale 30d && rangekv purge hub.rkv --before 30d --all-trees";

const HEADINGS: [&str; 6] =
    ["CLIENT", "LAST CONTACT", "LAST SYNC", "RELEASE", "SECRET", "HELD BACK"];

#[derive(clap::Args, Debug)]
pub struct Args {
    /// The store's file
    store: PathBuf,
    /// List only those that have not synced since TIME, such as 30d; exit 1 if there are any
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    stale: Option<Version>,
    /// Take this client off the list, as in a copy of a hub; a running server enters its own anew
    #[arg(long, value_name = "NAME", conflicts_with_all = ["stale", "json"])]
    forget: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, globals: &Globals) -> Result<Outcome> {
    if let Some(name) = &args.forget {
        return match globals.open(&args.store)?.forget_client(name)? {
            true => Ok(Outcome::Done),
            false => Err(Error::new(format!("the list has no client {}", escape::quoted(name)))),
        };
    }
    if let Some(doubt) = args.stale.and_then(time::doubt) {
        return Err(Error::new(format!("--stale: {doubt}")));
    }
    let mut clients = globals.open_read_only(&args.store)?.clients()?;
    if clients.is_empty() {
        let why =
            "the list is empty; only `rangekv serve --access`, without --read-only, keeps one";
        // A script must not take that for a hub whose clients have all synced.
        args.stale.map_or(Ok(()), |_| Err(Error::new(why)))?;
        output::note(why);
    }
    clients.retain(|client| args.stale.is_none_or(|time| !client.has_synced_since(time)));
    if args.json {
        let object = json!({ "clients": Vec::from_iter(clients.iter().map(as_json)) });
        output::print(escape::json(object.to_string().as_bytes()))?;
    } else if !clients.is_empty() {
        output::print(table(&clients, globals))?;
    }
    Ok(if args.stale.is_some() && !clients.is_empty() { Outcome::Negative } else { Outcome::Done })
}

fn as_json(client: &ClientStatus) -> Value {
    json!({
        "name": client.name,
        "last_contact": client.last_contact.map(Version::as_micros),
        "last_sync": client.last_sync.map(Version::as_micros),
        "last_pull": client.last_pull.map(Version::as_micros),
        "following": client.is_following,
        "release": client.release,
        "address": client.address,
        "secret_file": client.secret_file,
        "held_back": client.held_back,
        "held": Vec::from_iter(client.held.iter().map(held_json)),
    })
}

fn table(clients: &[ClientStatus], globals: &Globals) -> String {
    let mut rows = vec![HEADINGS.map(String::from)];
    rows.extend(clients.iter().map(|client| row(client, globals)));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths = Vec::from_iter((0..HEADINGS.len()).map(|column| width(column).unwrap_or(0) + 2));
    let line = |row: &[String; 6]| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}"));
        String::from_iter(cells).trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

fn row(client: &ClientStatus, globals: &Globals) -> [String; 6] {
    let text =
        |text: &Option<String>| text.as_ref().map_or("-".into(), |it| escape::line(it.as_bytes()));
    let second = |at: Version| Version::from_micros(at.as_micros() - at.as_micros() % 1_000_000);
    let when = |at: Option<Version>| at.map_or("never".into(), |at| time::show(second(at)));
    let mut held = client.held_back.to_string();
    if let Some(first) = client.held.first() {
        let (reason, key) = (reason_json(first.reason), globals.show_key(&first.key));
        let tree = (!first.tree.is_empty()).then(|| format!(" in {}", escape::quoted(&first.tree)));
        let more = if client.held_back > 1 { ", and more" } else { "" };
        held += &format!(" ({reason}: \"{key}\"{}{more})", tree.unwrap_or_default());
    }
    [
        escape::line(client.name.as_bytes()),
        if client.is_following { "following".into() } else { when(client.last_contact) },
        match client.last_pull.filter(|pull| Some(*pull) != client.last_sync) {
            None => when(client.last_sync),
            pull => format!("{} (a push; pulled {})", when(client.last_sync), when(pull)),
        },
        text(&client.release),
        text(&client.secret_file),
        held,
    ]
}
