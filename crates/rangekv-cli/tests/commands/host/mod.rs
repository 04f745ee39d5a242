//! What the system and its other tools hand to the command: paths, owners, mounts and signals.

#[cfg(target_os = "linux")] // It needs `unshare`.
mod containers;
#[cfg(target_os = "linux")] // It needs `setpriv`.
mod owners;
mod paths;

/// Whether this script succeeds. A test that needs a privilege says that it is skipped if not.
#[cfg(target_os = "linux")] // Only the modules above use it.
fn is_permitted(script: &str) -> bool {
    let permitted = crate::platform::shell(script).output().unwrap().status.success();
    if !permitted {
        eprintln!("skipped, as `{script}` fails here");
    }
    permitted
}
