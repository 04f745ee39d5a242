//! Telling the file systems that another machine, or another mount of the same files, may write
//! without our seeing its locks or its writes.

use std::fs::File;
use std::path::Path;

use rustix::fs::{StatFs, fstatfs};

pub(crate) fn unsafe_file_system(file: &File, _directory: &Path) -> Option<&'static str> {
    kind_of(&fstatfs(file).ok()?)
}

/// The numbers are those of `linux/magic.h`, and of the drivers that are not listed there.
#[cfg(not(target_vendor = "apple"))]
#[allow(clippy::unnecessary_cast, reason = "the field's type differs between platforms")]
fn kind_of(found: &StatFs) -> Option<&'static str> {
    Some(match found.f_type as u32 {
        // Also that of virtiofs.
        0x6573_5546 => "a FUSE mount",
        0x6969 => "NFS",
        0x517b | 0xff53_4d42 | 0xfe53_4d42 => "SMB",
        0x0102_1997 => "9p",
        0x00c3_6400 => "CephFS",
        0x5346_414f | 0x6b41_4653 => "AFS",
        0x7375_7245 => "Coda",
        0x786f_4256 => "a shared folder of VirtualBox",
        _ => return None,
    })
}

#[cfg(target_vendor = "apple")]
fn kind_of(found: &StatFs) -> Option<&'static str> {
    let name = found.f_fstypename.map(|byte| byte as u8);
    Some(match std::ffi::CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()? {
        "nfs" => "NFS",
        "smbfs" => "SMB",
        name if name.contains("fuse") => "a FUSE mount",
        _ if found.f_flags & libc::MNT_LOCAL as u32 == 0 => "a network file system",
        _ => return None,
    })
}
