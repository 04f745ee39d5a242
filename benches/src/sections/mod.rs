//! The sections of the benchmark. Each measures those of its rows that were chosen into a table.

mod applications;
pub mod archive;
mod bytes;
mod calls;
mod contest;
mod encryption;
pub mod following;
pub mod jobs;
mod latency;
pub mod memory;
mod ranges;
mod schemes;
mod storage;
mod sweep;
mod sync;
mod tails;
mod websocket;

use anyhow::Result;

use crate::replicas::Workshop;
use crate::settings::{Row, Section, Settings};
use crate::table::Table;

pub fn rows(section: Section) -> &'static [Row] {
    match section {
        Section::Calls => &calls::ROWS,
        Section::ManyRecords => calls::SHARED_ROWS,
        Section::Jobs => &jobs::ROWS,
        Section::Ranges => &ranges::ROWS,
        Section::Sync => &sync::ROWS,
        Section::Bytes => &bytes::ROWS,
        Section::Memory => &memory::ROWS,
        Section::Latency => &latency::ROWS,
        Section::Following => &following::ROWS,
        Section::Archive => &archive::ROWS,
        Section::Tails
        | Section::Sweep
        | Section::Schemes
        | Section::Encryption
        | Section::Websocket
        | Section::Applications => &[],
        _ => storage::rows(section),
    }
}

pub fn run(settings: &Settings, section: Section, workshop: &Workshop) -> Result<Table> {
    match section {
        Section::Calls => calls::run(settings, workshop.path()),
        Section::ManyRecords => calls::run_among_many(settings, workshop.path()),
        Section::Jobs => jobs::run(settings, workshop),
        Section::Tails => tails::run(settings, workshop),
        Section::Ranges => ranges::run(settings, workshop),
        Section::Sync => sync::run(settings, workshop),
        Section::Bytes => bytes::run(settings, workshop),
        Section::Memory => memory::run(settings, workshop),
        Section::Latency => latency::run(settings, workshop),
        Section::Websocket => websocket::run(settings, workshop),
        Section::Following => following::run(settings, workshop),
        Section::Archive => archive::run(settings, workshop),
        Section::Schemes => schemes::run(settings, workshop),
        Section::Applications => applications::run(settings, workshop),
        Section::Encryption => encryption::run(settings, workshop),
        Section::Sweep => sweep::run(settings, workshop),
        _ => storage::run(settings, section, workshop.path()),
    }
}
