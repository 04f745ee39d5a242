//! `init`: the one place where a store's scheme and format are chosen, and where one is copied to change
//! its scheme or its encryption.

use std::path::PathBuf;

use rangekv::{Options, Scheme, Secret};

use crate::args::{Globals, PeerKey};
use crate::error::{Error, Result};
use crate::{draft, output, progress, secret};

#[derive(clap::Args, Debug)]
#[command(mut_arg("peer_encryption_key_file", |flag| flag.requires("copy_from")))]
pub struct Init {
    /// The file to make, which must not exist
    #[arg(value_parser = draft::file_path())]
    store: PathBuf,
    /// How records are fingerprinted; replicas must agree [default: xor, or that of OLD]
    #[arg(long)]
    scheme: Option<SchemeName>,
    /// Key the fingerprints with the secret in FILE, which all replicas share
    #[arg(long, value_name = "FILE")]
    label_secret_file: Option<PathBuf>,
    /// The file format; rangekv 0.1 opens only 1, and 0.2 also 2 [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=3))]
    #[arg(conflicts_with = "copy_from")]
    format: Option<u32>,
    /// Fill the store with every tree of OLD, keeping versions, tombstones, horizons and format
    #[arg(long, value_name = "OLD")]
    copy_from: Option<PathBuf>,
    #[command(flatten)]
    peer_key: PeerKey,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
enum SchemeName {
    Xor,
    Ristretto,
}

impl SchemeName {
    fn of(scheme: &Scheme) -> Self {
        if scheme.name().ends_with("ristretto") { Self::Ristretto } else { Self::Xor }
    }
}

impl Init {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let Some(old) = &self.copy_from else {
            let scheme = self.scheme(SchemeName::Xor)?;
            let options = globals.options()?.create_new(true).scheme(scheme);
            self.format.into_iter().fold(options, Options::format).open(&self.store)?;
            return Ok(());
        };
        let old = globals.open_second(old, &self.peer_key, false)?;
        let keeps_scheme = self.scheme.is_none() && self.label_secret_file.is_none();
        if keeps_scheme && !globals.has_key() && !old.is_encrypted() {
            let (path, scheme) = (old.path().display(), old.scheme());
            return Err(Error::new(format!(
                "{path} uses the {scheme} scheme, and no new one is given"
            ))
            .hint(
                "give --scheme, --label-secret-file or --encryption-key-file; `rangekv backup` copies without a change",
            ));
        }
        let scheme = match keeps_scheme {
            true => old.scheme().clone(),
            false => self.scheme(SchemeName::of(old.scheme()))?,
        };
        let options = globals.options()?.scheme(scheme.clone());
        draft::make_new(&self.store, |draft| {
            Ok(progress::during("copying", || old.copy_with(draft, &options))?)
        })?;
        if old.is_encrypted() && !globals.has_key() {
            output::warn(format!(
                "{} is encrypted, but the copy is not; --encryption-key-file gives it a key",
                old.path().display()
            ));
        }
        if old.scheme().is_keyed() && !scheme.is_keyed() {
            output::warn(format!(
                "{} has a label secret, but the copy has none; --label-secret-file gives it one",
                old.path().display()
            ));
        }
        Ok(())
    }

    fn scheme(&self, default: SchemeName) -> Result<Scheme> {
        let scheme = match self.scheme.unwrap_or(default) {
            SchemeName::Xor => Scheme::xor(),
            SchemeName::Ristretto => Scheme::ristretto(),
        };
        let Some(file) = &self.label_secret_file else {
            return Ok(scheme);
        };
        let secret = secret::read(file)?;
        // A peer can test guesses of it, so one too short for a link is worth a warning.
        if Secret::new(&secret).is_err() {
            output::warn(
                "the secret is short enough to guess; `rangekv keygen FILE` makes a good one",
            );
        }
        Ok(scheme.with_secret(secret)?)
    }
}
