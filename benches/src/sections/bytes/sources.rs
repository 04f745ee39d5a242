//! Small edits to large source files, each of which is one value. The files are the largest that
//! cargo has unpacked, so they vary with what has been built. Their paths go to standard error.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::Bench;
use crate::settings::Row;
use crate::table::Unit;

const FILES: usize = 10;
/// A small run cuts the files short, but not below this.
const FEWEST_LINES: usize = 1000;
const EDITS: [(Row, &str, usize); 2] =
    [(Row::Source1, "a line", 1), (Row::Source100, "100 lines", 100)];

struct Source {
    name: String,
    text: String,
}

pub fn run(bench: &mut Bench) -> Result<()> {
    if !bench.settings.wants_any(&EDITS.map(|(row, ..)| row)) {
        return Ok(());
    }
    let mut sources = match largest() {
        Ok(sources) => sources,
        Err(error) => {
            eprintln!("note: the rows of source files are skipped: {error:#}. Run `cargo fetch`.");
            return Ok(());
        }
    };
    for Source { text, .. } in &mut sources {
        let lines = bench.settings.scaled(text.lines().count()).max(FEWEST_LINES);
        *text = text.split_inclusive('\n').take(lines).collect();
    }
    let size = Unit::Bytes.show(sources.iter().map(|source| source.text.len() as f64).sum());
    for (row, title, lines) in EDITS {
        if bench.settings.wants(row) {
            let mut random = fastrand::Rng::with_seed(1);
            let edited: Vec<Source> =
                sources.iter().map(|source| source.edited(lines, &mut random)).collect();
            let copies = bench.copies()?;
            copies.update_files(&files(&sources))?;
            let update = copies.update_files(&files(&edited))?;
            bench.push_update(&format!("{title} in each of {FILES} source files, {size}"), update);
        }
    }
    Ok(())
}

fn files(sources: &[Source]) -> Vec<(&str, &[u8])> {
    sources.iter().map(|source| (source.name.as_str(), source.text.as_bytes())).collect()
}

impl Source {
    /// The same with a comment put into `count` lines, chosen at random.
    fn edited(&self, count: usize, random: &mut fastrand::Rng) -> Source {
        let mut lines: Vec<String> = self.text.split_inclusive('\n').map(str::to_owned).collect();
        for number in random.choose_multiple(0..lines.len(), count) {
            lines[number].insert_str(0, &format!("/* edit {number} */ "));
        }
        Source { name: self.name.clone(), text: lines.concat() }
    }
}

/// No two have the same name, which keeps out a second release of one file, or the same text.
fn largest() -> Result<Vec<Source>> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let home = home.or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registry = home.context("cargo's home is unknown")?.join("registry").join("src");
    let mut found = Vec::new();
    walk(&registry, &mut found).with_context(|| format!("cannot read {}", registry.display()))?;
    found.sort_unstable();
    let mut sources: Vec<Source> = Vec::new();
    for (Reverse(size), path) in found {
        let Ok(text) = String::from_utf8(fs::read(&path)?) else { continue };
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if !sources.iter().any(|other| other.name == name || other.text == text) {
            eprintln!(
                "{}: {}",
                path.strip_prefix(&registry)?.display(),
                Unit::Bytes.show(size as f64)
            );
            sources.push(Source { name, text });
        }
        if sources.len() == FILES {
            break;
        }
    }
    ensure!(sources.len() == FILES, "{} has too few of them", registry.display());
    Ok(sources)
}

fn walk(dir: &Path, found: &mut Vec<(Reverse<u64>, PathBuf)>) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let (path, kind) = (entry.path(), entry.file_type()?);
        let extension = path.extension().and_then(|extension| extension.to_str());
        if kind.is_dir() {
            walk(&path, found)?;
        } else if kind.is_file() && matches!(extension, Some("c" | "h" | "rs")) {
            found.push((Reverse(entry.metadata()?.len()), path));
        }
    }
    Ok(())
}
