//! What Linux tells of the machine and of this process.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::fs::{major, minor};
use rustix::time::{ClockId, clock_gettime};

/// The value of a `name: value` line in a file under /proc.
fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file)
        .with_context(|| format!("cannot read {file}, which needs Linux"))?;
    let line =
        text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name);
    Ok(line.with_context(|| format!("{file} has no {name}"))?.1.trim().to_owned())
}

fn kibibytes(file: &str, name: &str) -> Result<u64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse()?)
}

/// The most memory that this process has had resident.
pub fn peak_memory_bytes() -> Result<u64> {
    Ok(kibibytes("/proc/self/status", "VmHWM")? * 1024)
}

/// The bytes that this process has asked the system to read, whether the system had them cached or not.
pub fn bytes_read() -> Result<u64> {
    Ok(field("/proc/self/io", "rchar")?.parse()?)
}

/// The bytes of files that this process has dirtied. Linux counts a whole folio of its page cache
/// for a write to any part of it, so this can be more than reaches the drive.
pub fn bytes_dirtied() -> Result<u64> {
    Ok(field("/proc/self/io", "write_bytes")?.parse()?)
}

/// The bytes that all processes have written to the drive that holds `dir`, if there is one.
pub fn drive_bytes_written(dir: &Path) -> Option<u64> {
    const SECTOR_BYTES: u64 = 512;
    let device = fs::metadata(dir).ok()?.dev();
    let counters = format!("/sys/dev/block/{}:{}/stat", major(device), minor(device));
    let sectors: u64 =
        fs::read_to_string(counters).ok()?.split_whitespace().nth(6)?.parse().ok()?;
    Some(sectors * SECTOR_BYTES)
}

/// The processor time of all this process's threads so far.
pub fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// The last line that a command prints.
fn last_line(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).lines().last()?.trim().to_owned())
}

/// A sentence on the machine, and on the file system that holds `dir`. What is unknown is left out.
pub fn describe(dir: &Path) -> String {
    let file_system = last_line(Command::new("df").arg("--output=fstype").arg("--").arg(dir));
    let is_virtual =
        field("/proc/cpuinfo", "flags").is_ok_and(|flags| flags.contains("hypervisor"));
    let parts = [
        field("/proc/cpuinfo", "model name").ok(),
        is_virtual.then(|| "a virtual machine".to_owned()),
        std::thread::available_parallelism().ok().map(|cores| format!("{cores} cores")),
        kibibytes("/proc/meminfo", "MemTotal")
            .ok()
            .map(|kib| format!("{} GiB of memory", kib >> 20)),
        last_line(Command::new("uname").arg("-sr")),
        file_system.map(|name| format!("stores on {name}")),
    ];
    format!("Machine: {}.", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
}
