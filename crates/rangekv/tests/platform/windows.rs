//! Windows, and Wine.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::net::TcpListener;
pub use std::net::TcpStream as Socket;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::fs::OpenOptionsExt;
pub use std::os::windows::fs::symlink_file as symlink;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::ptr::{null, null_mut};

use windows_sys::Win32::Security::{
    ACCESS_ALLOWED_ACE, ACL, DACL_SECURITY_INFORMATION, GetAce, GetFileSecurityW,
    GetSecurityDescriptorDacl, IsWellKnownSid, WinAuthenticatedUserSid, WinBuiltinUsersSid,
    WinWorldSid,
};
use windows_sys::Win32::System::LibraryLoader::{GetModuleHandleA, GetProcAddress};
use windows_sys::Win32::System::Threading::CreateRemoteThread;

/// A device that is always empty.
pub const NULL: &str = "NUL";

/// A script that says nothing for a minute.
pub const SLEEP: &str = "ping -n 60 127.0.0.1 >NUL";

pub fn socket_pair() -> (Socket, Socket) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = Socket::connect(listener.local_addr().unwrap()).unwrap();
    let (far, _) = listener.accept().unwrap();
    near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
    (near, far)
}

pub fn shell(script: &str) -> Command {
    let mut command = Command::new("cmd");
    command.raw_arg(format!("/d /s /c \"{script}\""));
    command
}

/// Sends Ctrl-C for `INT` and Ctrl-Break for `TERM`, the way a console does: on a new thread in the
/// child. Asking our console would send it to the tests as well.
pub fn signal(child: &mut Child, name: &str) {
    let event = match name {
        "INT" => 0,
        "TERM" => 1,
        "0" => return,
        "KILL" => return child.kill().unwrap(),
        _ => panic!("Windows has nothing like SIG{name}"),
    };
    type Start = unsafe extern "system" fn(*mut c_void) -> u32;
    // SAFETY: the routine has that signature, and the same address in every process.
    unsafe {
        let library = GetModuleHandleA(c"kernelbase.dll".as_ptr().cast());
        let routine = GetProcAddress(library, c"CtrlRoutine".as_ptr().cast()).unwrap();
        let routine = std::mem::transmute::<unsafe extern "system" fn() -> isize, Start>(routine);
        let (child, event) = (child.as_raw_handle(), std::ptr::without_provenance(event));
        let thread = CreateRemoteThread(child, null(), 0, Some(routine), event, 0, null_mut());
        // It fails if the child has just ended.
        drop((!thread.is_null()).then(|| OwnedHandle::from_raw_handle(thread)));
    }
}

/// The file has an access list, and that names no group of ordinary users.
#[track_caller]
pub fn assert_private(path: &Path) {
    let path: Vec<_> = path.as_os_str().encode_wide().chain([0]).collect();
    let mut descriptor = [0u64; 128];
    let (room, descriptor) = (size_of_val(&descriptor) as u32, descriptor.as_mut_ptr().cast());
    let mut list: *mut ACL = null_mut();
    // SAFETY: all pointers are valid during their calls, and lead into the descriptor.
    unsafe {
        assert_ne!(
            GetFileSecurityW(path.as_ptr(), DACL_SECURITY_INFORMATION, descriptor, room, &mut 0),
            0
        );
        GetSecurityDescriptorDacl(descriptor, &mut 0, &raw mut list, &mut 0);
        assert!(!list.is_null());
        for index in 0..(*list).AceCount {
            let mut entry = null_mut();
            assert_ne!(GetAce(list, index.into(), &raw mut entry), 0);
            let who = (&raw mut (*entry.cast::<ACCESS_ALLOWED_ACE>()).SidStart).cast();
            for group in [WinWorldSid, WinAuthenticatedUserSid, WinBuiltinUsersSid] {
                assert_eq!(IsWellKnownSid(who, group), 0);
            }
        }
    }
}

/// A script that fails as `ssh` does the first time, and then runs `script`.
pub fn failing_once(script: &str) -> String {
    format!("if exist tried ({script}) else (mkdir tried& exit 255)")
}

/// Takes its name from a file that a process has open. Wine would leave the name of a deleted one.
pub fn remove_open(path: &Path) {
    std::fs::rename(path, path.with_extension(fastrand::u64(..).to_string())).unwrap();
}

/// Puts `from` in the place of a file that a process has open.
pub fn replace_open(from: &Path, to: &Path) {
    remove_open(to);
    std::fs::rename(from, to).unwrap();
}

/// Whether any process has the file open.
pub fn is_open(path: &Path) -> bool {
    std::fs::File::options().read(true).share_mode(0).open(path).is_err()
}
