//! All that differs between operating systems. Each offers the same names, and no other module of
//! the crate asks which system it is on.

#[cfg(any(target_os = "linux", target_os = "android", target_vendor = "apple"))]
mod unix;
#[cfg(any(target_os = "linux", target_os = "android", target_vendor = "apple"))]
pub(crate) use unix::*;

#[cfg(windows)]
mod windows;
#[cfg(windows)]
pub(crate) use windows::*;

#[cfg(not(target_os = "linux"))]
mod stand_ins;

#[cfg(not(any(target_os = "linux", target_os = "android", target_vendor = "apple", windows)))]
compile_error!("rangekv needs locks that belong to one opening of a file, and knows of none here");

/// Which file something is, and whether it has a name.
pub(crate) struct Status {
    /// The device's number, and the file's on it.
    pub inode: (u64, u64),
    pub links: u64,
}
