//! Debian's index of packages, from apt's lists. A record is a stanza as a JSON object, under the
//! package's name. A night lays another suite over the records so far.

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Bench;
use crate::data::Pair;
use crate::settings::{Row, Settings};
use crate::table::grouped;

/// Each row, and what its suite adds to the release's codename.
const STEPS: [(Row, &str, &str); 3] = [
    (Row::DebianFirst, "first copy", ""),
    (Row::DebianSmall, "small night", "-updates"),
    (Row::DebianLarge, "large night", "-security"),
];

pub type Index = BTreeMap<String, String>;

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    // A night needs the steps before it, whether or not they are shown.
    let Some(last) = STEPS.iter().rposition(|&(row, ..)| bench.settings.wants(row)) else {
        return Ok(());
    };
    let steps = steps(bench.settings)?;
    let copies = bench.copies()?;
    let mut index = Index::new();
    for (&(row, ..), (work, changed)) in STEPS[..=last].iter().zip(steps) {
        index.extend(changed.clone());
        let records: Vec<Pair> =
            changed.iter().map(|(name, object)| (name.as_bytes(), object.as_bytes())).collect();
        let dump: String = index.values().flat_map(|object| [object, "\n"]).collect();
        let update = copies.update(&records, &[("packages.jsonl", dump.as_bytes())])?;
        if bench.settings.wants(row) {
            bench.push_update(&work, update);
        }
    }
    Ok(())
}

/// The title of each step, and the records that it changes. Without apt's lists there are none.
pub fn steps(settings: &Settings) -> Result<Vec<(String, Index)>> {
    let lists = match find_lists() {
        Ok(lists) => lists,
        Err(error) => {
            eprintln!(
                "note: the rows of Debian's index are skipped: {error:#}. To get the lists, run \
                 `apt-get update` on Debian, with the release, its -updates and its -security \
                 among apt's sources."
            );
            return Ok(Vec::new());
        }
    };
    let mut suites = lists.iter().map(|list| read(list)).collect::<Result<Vec<Index>>>()?;
    if let [release, nights @ ..] = &mut suites[..] {
        thin_out(release, settings.scaled(release.len()), nights);
    }
    let mut index = Index::new();
    let steps = STEPS.iter().zip(suites).map(|((_, title, _), mut changed)| {
        changed.retain(|name, object| index.get(name) != Some(object));
        index.extend(changed.clone());
        (format!("Debian's index, {title}: {} records", grouped(changed.len() as u64)), changed)
    });
    Ok(steps.collect())
}

/// Keeps about `count` packages, evenly spread, and also those that the nights change.
fn thin_out(release: &mut Index, count: usize, nights: &[Index]) {
    let (all, mut position) = (release.len(), 0);
    release.retain(|name, _| {
        position += 1;
        position * count % all < count || nights.iter().any(|night| night.contains_key(name))
    });
}

fn read(list: &str) -> Result<Index> {
    let text = output_of("/usr/lib/apt/apt-helper", &["cat-file", list])?;
    parse(&text).with_context(|| format!("cannot read {list}"))
}

/// The file of each step's suite.
fn find_lists() -> Result<Vec<String>> {
    let format = "$(CODENAME) $(FILENAME)";
    let targets = output_of(
        "apt-get",
        &[
            "indextargets",
            "--format",
            format,
            "Identifier: Packages",
            "Component: main",
            "Origin: Debian",
        ],
    )?;
    let mut targets: Vec<_> = targets.lines().filter_map(|line| line.split_once(' ')).collect();
    targets.sort_unstable();
    let lists_of = |release: &str| {
        let list = |suite: String| targets.iter().find(|target| target.0 == suite);
        STEPS
            .iter()
            .map(|(.., suffix)| Some(list(format!("{release}{suffix}"))?.1.to_owned()))
            .collect()
    };
    targets.iter().find_map(|(release, _)| lists_of(release)).context("apt lacks their lists")
}

fn output_of(program: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(program).args(arguments).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {}", errors.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Fields keep their order. Of several stanzas for one package, the last counts.
fn parse(list: &str) -> Result<Index> {
    let mut index = Index::new();
    for stanza in list.split("\n\n").map(str::trim).filter(|stanza| !stanza.is_empty()) {
        let mut fields: Vec<(&str, String)> = Vec::new();
        for line in stanza.lines() {
            match fields.last_mut() {
                Some((_, value)) if line.starts_with([' ', '\t']) => value.extend(["\n", line]),
                _ => {
                    let field = line.split_once(':');
                    let (name, value) = field.with_context(|| format!("{line:?} is no field"))?;
                    fields.push((name, value.trim().to_owned()));
                }
            }
        }
        let package = fields.iter().find(|(name, _)| *name == "Package");
        let (_, package) = package.context("a stanza names no package")?;
        let members: Vec<String> = fields
            .iter()
            .map(|(name, value)| format!("{}:{}", quoted(name), quoted(value)))
            .collect();
        index.insert(package.clone(), format!("{{{}}}", members.join(",")));
    }
    Ok(index)
}

/// `text` as a JSON string.
fn quoted(text: &str) -> String {
    let mut json = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => json.extend(['\\', character]),
            '\n' => json.push_str("\\n"),
            ..' ' => json.push_str(&format!("\\u{:04x}", u32::from(character))),
            _ => json.push(character),
        }
    }
    json + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_package_becomes_one_line_of_json() {
        let list = "Package: b\nVersion: 1\n\nPackage: a\nTag: \"x\",\n\ty\\\n\nPackage: b\nVersion: 1:2\n\n";
        let index = parse(list).unwrap();
        assert_eq!(index.len(), 2);
        assert_eq!(index["a"], r#"{"Package":"a","Tag":"\"x\",\n\u0009y\\"}"#);
        assert_eq!(index["b"], r#"{"Package":"b","Version":"1:2"}"#);
        assert!(parse("Version: 1\n").is_err());
    }
}
