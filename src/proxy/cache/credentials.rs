//! The servers' password. It is never a flag, which any process could read, and it is never logged.

use std::io::Read;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use sha1::{Digest, Sha1};

use crate::input::text;
use crate::process::reload;

const LONGEST_PASSWORD: usize = 4096;

#[derive(Default)]
pub(crate) struct Credentials {
    pub username: Option<String>,
    password: Option<Arc<ArcSwap<Vec<u8>>>>,
    pub required_of_clients: bool,
}

impl Credentials {
    /// From the flags of one protocol, whose name they start with.
    pub(crate) fn load(
        protocol: &'static str,
        listen: SocketAddr,
        username: Option<String>,
        file: Option<PathBuf>,
        required_of_clients: bool,
    ) -> anyhow::Result<Self> {
        let variable = format!("HASHRING_{}_PASSWORD", protocol.to_uppercase());
        let password = match file.clone() {
            Some(path) => Some(reload::follow("the password", &file, move || {
                read(protocol, &path)
            })?),
            None => std::env::var_os(&variable)
                .filter(|password| !password.is_empty())
                .map(|password| Arc::new(ArcSwap::from_pointee(password.into_vec()))),
        };
        for (flag, given) in [
            ("username", username.is_some()),
            ("require-auth", required_of_clients),
        ] {
            ensure!(
                !given || password.is_some(),
                "--{protocol}-{flag} needs a password: pass --{protocol}-password-file or set {variable}"
            );
        }
        if !listen.ip().is_loopback() && password.is_some() && !required_of_clients {
            tracing::warn!(
                "whoever reaches --{protocol}-listen can use the servers without their password; consider --{protocol}-require-auth"
            );
        }
        Ok(Self {
            username,
            password,
            required_of_clients,
        })
    }

    pub(crate) fn password(&self) -> Option<Arc<Vec<u8>>> {
        Some(self.password.as_ref()?.load_full())
    }

    /// Whether a client may log in. With no password to check against, any may.
    pub(crate) fn admit(&self, user: Option<&[u8]>, password: &[u8]) -> bool {
        let Some(expected) = self.password() else {
            return true;
        };
        let known_user = user.is_none_or(|user| {
            self.username
                .as_ref()
                .is_some_and(|name| name.as_bytes() == user)
        });
        // How long it takes to compare digests says nothing about the password.
        known_user & (Sha1::digest(password) == Sha1::digest(&*expected))
    }
}

fn read(protocol: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    let (mut password, source) = (
        Vec::new(),
        format!("--{protocol}-password-file {}", path.display()),
    );
    std::fs::File::open(path)
        .and_then(|file| {
            file.take(2 * LONGEST_PASSWORD as u64)
                .read_to_end(&mut password)
        })
        .with_context(|| format!("cannot read {source}"))?;
    // Without a mark, a password may be any bytes.
    if password.starts_with(text::UTF8_MARK) || text::has_utf16_mark(&password) {
        password = text::decode(password).context(source.clone())?.into();
    }
    while password
        .pop_if(|byte| matches!(byte, b'\r' | b'\n'))
        .is_some()
    {}
    ensure!(
        (1..=LONGEST_PASSWORD).contains(&password.len()),
        "{source} must hold a password of 1 to {LONGEST_PASSWORD} bytes"
    );
    Ok(password)
}
