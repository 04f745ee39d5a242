//! rsync between two local folders, made to work as it does over a network.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::Baseline;
use crate::engines::Product;
use crate::replicas::Workshop;

pub fn is_installed() -> bool {
    Command::new("rsync").arg("--version").output().is_ok_and(|output| output.status.success())
}

/// A source folder and rsync's copy of it.
pub struct Folders(TempDir);

impl Folders {
    pub fn new(workshop: &Workshop) -> Result<Folders> {
        let dir = tempfile::tempdir_in(workshop.path())?;
        fs::create_dir(dir.path().join("source"))?;
        Ok(Folders(dir))
    }

    /// Writes `files` to the source, runs rsync, and checks the copy.
    pub fn update(&self, files: &[(&str, &[u8])]) -> Result<Baseline> {
        let dir = self.0.path();
        for (name, data) in files {
            fs::write(dir.join("source").join(name), data)?;
        }
        let output = Command::new("rsync")
            .args(["-z", "--no-whole-file", "--stats", "--no-human-readable", "--recursive"])
            // Otherwise it would miss a file that is rewritten within a second at the same size.
            .arg("--ignore-times")
            .args(["source/", "copy/"])
            .current_dir(dir)
            .output()
            .context("cannot run rsync")?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "rsync failed: {}", errors.trim());
        for (name, data) in files {
            ensure!(fs::read(dir.join("copy").join(name))? == *data, "rsync's {name} differs");
        }
        let bytes = bytes_both_ways(&String::from_utf8_lossy(&output.stdout))?;
        Ok(Baseline { product: Product::Rsync, bytes, left_out: 0 })
    }
}

fn bytes_both_ways(stats: &str) -> Result<u64> {
    let figure = |label: &str| {
        let text = stats.lines().find_map(|line| line.strip_prefix(label));
        text.and_then(|text| text.trim().parse::<u64>().ok())
            .with_context(|| format!("rsync printed no number after {label:?}"))
    };
    Ok(figure("Total bytes sent:")? + figure("Total bytes received:")?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_count() {
        let stats = "Literal data: 9 bytes\nTotal bytes sent: 74186\nTotal bytes received: 38\n";
        assert_eq!(bytes_both_ways(stats).unwrap(), 74_224);
        assert!(bytes_both_ways("Total bytes sent: 74186\n").is_err());
    }
}
