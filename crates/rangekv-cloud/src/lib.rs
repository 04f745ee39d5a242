//! Places on the network for the archives of [`rangekv`]: an [`S3`] bucket, and a [`StaticHost`] that
//! only serves files.
//!
//! Both block the thread that calls them and have no runtime, so any thread may call them, and so may
//! a child of `fork`. No error and no address shows a password or a key.
//!
//! | what the host does | what a call does |
//! |---|---|
//! | It is silent for the call's time-out. | It fails with `TimedOut`. |
//! | It throttles, or answers with a 5xx status. | It tries again after growing pauses until the time-out has passed, and then fails with `ResourceBusy`. |
//! | It cannot be reached, or breaks the connection. | It tries three times, and then fails with `ConnectionRefused` or `ConnectionReset`. |
//!
//! An error gives the cause. It is for the caller to add the place's address and the file's name.

mod address;
mod error;
mod http;
mod s3;
mod settings;
mod static_host;

pub use address::{is_archive, open};
pub use s3::S3;
pub use settings::Settings;
pub use static_host::StaticHost;
