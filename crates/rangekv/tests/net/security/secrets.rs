//! Secret files are private, are never replaced, and survive an editor.

use std::fs;

use rangekv::{Remote, Secret, Server};

use crate::platform::{NULL, assert_private};
use crate::support::{assert_link_error, empty};

#[test]
fn a_file_saved_again_is_the_same_secret() {
    let folder = tempfile::tempdir().unwrap();
    let (path, secret) = (folder.path().join("key"), Secret::generate().unwrap());
    secret.write_new(&path).unwrap();
    assert_private(&path);
    let written = fs::read_to_string(&path).unwrap();
    assert_link_error!(Secret::generate().unwrap().write_new(&path), SecretFile { .. });
    assert_eq!(fs::read_to_string(&path).unwrap(), written);

    let server = Server::start(&empty(), "127.0.0.1:0", &secret).unwrap();
    let digits = written.trim();
    for saved in [digits.to_owned(), format!("{digits}\n\n"), format!("\u{feff}{digits}\r\n")] {
        fs::write(&path, saved).unwrap();
        let remote = Remote::tcp(server.local_addr(), &Secret::read(&path).unwrap());
        empty().reconcile(&remote).unwrap();
        assert!(!format!("{remote:?} {secret:?}").contains(digits));
    }
}

#[test]
fn what_cannot_be_a_secret_is_refused() {
    assert_link_error!(Secret::new("password\n          "), BadSecret { .. });
    assert_link_error!(Secret::read(NULL), BadSecret { .. });
    #[cfg(unix)] // Windows has no endless file.
    assert_link_error!(Secret::read("/dev/zero"), BadSecret { .. });
    assert_link_error!(Secret::read("/no/such/file"), SecretFile { .. });
}
