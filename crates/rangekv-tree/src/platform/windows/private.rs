//! Files that other users cannot read. One gets its access list as it is created, so there is no
//! moment in which it has its folder's.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{
    GENERIC_READ, GENERIC_WRITE, INVALID_HANDLE_VALUE, LocalFree,
};
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidA, ConvertStringSecurityDescriptorToSecurityDescriptorA, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::{
    GetTokenInformation, SECURITY_ATTRIBUTES, TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::Storage::FileSystem::{CREATE_NEW, CreateFileW, FILE_ATTRIBUTE_NORMAL};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::check;
use super::files::{SHARE_ALL, wide};

/// Memory that the system has allocated for us.
struct Allocated(*mut c_void);

impl Drop for Allocated {
    fn drop(&mut self) {
        // SAFETY: it is null, or ours to free.
        unsafe { LocalFree(self.0) };
    }
}

/// A new file for this user and the system alone.
pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    // The user by name: the owner may be the group of administrators.
    let rules = format!("D:P(A;;FA;;;{})(A;;FA;;;SY)\0", user()?);
    let (path, mut descriptor) = (wide(path)?, Allocated(null_mut()));
    // SAFETY: both strings end with a zero, all pointers are valid during their calls, and the new
    // handle has no other owner.
    unsafe {
        check(ConvertStringSecurityDescriptorToSecurityDescriptorA(
            rules.as_ptr(),
            SDDL_REVISION_1,
            &raw mut descriptor.0,
            null_mut(),
        ))?;
        let attributes = SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: descriptor.0,
            bInheritHandle: 0,
        };
        let handle = CreateFileW(
            path.as_ptr(),
            GENERIC_READ | GENERIC_WRITE,
            SHARE_ALL,
            &raw const attributes,
            CREATE_NEW,
            FILE_ATTRIBUTE_NORMAL,
            null_mut(),
        );
        check((handle != INVALID_HANDLE_VALUE).into()).map(|()| File::from_raw_handle(handle))
    }
}

/// The identifier of this process's user, as text.
fn user() -> io::Result<String> {
    // Aligned for a `TOKEN_USER`, with room for the longest identifier behind it.
    let mut found = [0u64; 16];
    let (mut token, mut bytes, mut text) = (null_mut(), 0, Allocated(null_mut()));
    // SAFETY: all pointers are valid during their calls, and what a call fills in is read only
    // after it has succeeded. The token's handle has no other owner.
    unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        let token = OwnedHandle::from_raw_handle(token);
        let (room, user) = (size_of_val(&found) as u32, found.as_mut_ptr().cast::<TOKEN_USER>());
        check(GetTokenInformation(
            token.as_raw_handle(),
            TokenUser,
            user.cast(),
            room,
            &raw mut bytes,
        ))?;
        check(ConvertSidToStringSidA((*user).User.Sid, (&raw mut text.0).cast()))?;
        Ok(std::ffi::CStr::from_ptr(text.0.cast()).to_string_lossy().into_owned())
    }
}
