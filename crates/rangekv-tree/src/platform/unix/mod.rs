//! Linux, macOS and Android. What differs among them is in `system`.

mod files;
mod fork;
mod locks;
mod memory;
mod mounts;

#[cfg(target_os = "android")]
mod android;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_vendor = "apple")]
mod macos;

#[cfg(target_os = "android")]
use android as system;
#[cfg(target_os = "linux")]
use linux as system;
#[cfg(target_vendor = "apple")]
use macos as system;

pub(crate) use files::*;
pub(crate) use fork::{PrivateFile, Process};
pub(crate) use locks::Locks;
pub(crate) use memory::{HUGE_PAGE_BYTES, Mapping};
pub(crate) use mounts::unsafe_file_system;
pub(crate) use system::{
    Window, allocate, give_name, has_holes, nameless_in, start_sync, write_durably,
};
