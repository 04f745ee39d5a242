//! The file of `serve --audit`: a line for each write of a client's, and no values.

use std::fmt::Write;
use std::io;
use std::path::Path;

use rangekv::AuditEntry;

use crate::args::{Globals, time};
use crate::error::Result;
use crate::json;
use crate::replicate::journal::{Journal, Kind, Wait};
use crate::replicate::summary::reason_json;

const AUDIT: Kind = Kind { flag: "--audit", holds: "an audit", line_start: b"{\"time\"" };

pub struct AuditFile(Journal);

impl AuditFile {
    /// Makes the file, or checks one that earlier runs have written.
    pub fn open(path: &Path, globals: &Globals) -> Result<Self> {
        globals.refuse_a_store(path, AUDIT.flag)?;
        Journal::open(path, &AUDIT).map(Self)
    }

    /// An accepted write is committed next, so its line must be on disk. A refusal changes nothing.
    pub fn append(&self, entries: &[AuditEntry]) -> io::Result<()> {
        let any_accepted = entries.iter().any(|entry| entry.refused.is_none());
        self.0.append(if any_accepted { Wait::ForDisk } else { Wait::No }, &|out| {
            let now = time::show(time::now());
            entries.iter().try_for_each(|entry| out.write_all(line(entry, &now).as_bytes()))
        })
    }
}

fn line(entry: &AuditEntry, time: &str) -> String {
    let AuditEntry { client, tree, key, version, is_delete, refused, message, .. } = entry;
    let [client, reason, message] =
        [client.as_deref(), refused.map(reason_json), message.as_deref()]
            .map(|text| text.map_or("null".into(), json::string));
    let outcome = if refused.is_some() { "refused" } else { "accepted" };
    let mut line = format!("{{\"time\":\"{time}\",\"client\":{client},");
    json::bytes_member(&mut line, "tree", tree);
    line.push(',');
    json::bytes_member(&mut line, "key", key);
    let _ = writeln!(
        line,
        ",\"version\":{version},\"delete\":{is_delete},\"outcome\":\"{outcome}\",\
         \"reason\":{reason},\"message\":{message}}}"
    );
    line
}
