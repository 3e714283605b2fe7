//! The servers' password. It is never a flag, which any process could read, and it is never logged.

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use arc_swap::ArcSwapOption;
use sha1::{Digest, Sha1};
use tokio::io::AsyncReadExt;

use super::encode;
use crate::proxy::cache::Options;

const VARIABLE: &str = "HASHRING_REDIS_PASSWORD";
const LONGEST_PASSWORD: usize = 4096;
const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Credentials {
    username: Option<String>,
    password: Arc<ArcSwapOption<Vec<u8>>>,
    pub(super) required_of_clients: bool,
}

impl Credentials {
    pub(crate) async fn load(options: &Options) -> anyhow::Result<Self> {
        let password = match &options.redis_password_file {
            Some(path) => Some(read(path).await?),
            None => std::env::var_os(VARIABLE)
                .map(OsStringExt::into_vec)
                .filter(|password| !password.is_empty()),
        };
        for (flag, given) in [
            ("--redis-username", options.redis_username.is_some()),
            ("--redis-require-auth", options.redis_require_auth),
        ] {
            ensure!(
                !given || password.is_some(),
                "{flag} needs a password: pass --redis-password-file or set {VARIABLE}"
            );
        }
        let exposed = options
            .redis_listen
            .is_some_and(|address| !address.ip().is_loopback());
        if exposed && password.is_some() && !options.redis_require_auth {
            tracing::warn!(
                "whoever reaches --redis-listen can use the servers without their password; consider --redis-require-auth"
            );
        }
        let password = Arc::new(ArcSwapOption::from_pointee(password));
        if let Some(path) = &options.redis_password_file {
            tokio::spawn(follow(path.clone(), password.clone()));
        }
        Ok(Self {
            username: options.redis_username.clone(),
            password,
            required_of_clients: options.redis_require_auth,
        })
    }

    pub(super) fn auth_command(&self) -> Option<Vec<u8>> {
        let password = self.password.load_full()?;
        Some(match &self.username {
            Some(username) => encode::command(&[b"AUTH", username.as_bytes(), &password]),
            None => encode::command(&[b"AUTH", &password[..]]),
        })
    }

    /// Whether a client's `AUTH` succeeds. With no password to check it against, any does.
    pub(super) fn admit(&self, user: Option<&[u8]>, password: &[u8]) -> bool {
        let Some(expected) = self.password.load_full() else {
            return true;
        };
        let known_user = user.is_none_or(|user| {
            user == b"default"
                || self
                    .username
                    .as_ref()
                    .is_some_and(|name| name.as_bytes() == user)
        });
        // How long it takes to compare digests says nothing about the password.
        known_user & (Sha1::digest(password) == Sha1::digest(&*expected))
    }
}

async fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut password = Vec::new();
    let reading = async {
        let file = tokio::fs::File::open(path).await?;
        file.take(2 * LONGEST_PASSWORD as u64)
            .read_to_end(&mut password)
            .await
    };
    reading
        .await
        .with_context(|| format!("cannot read --redis-password-file {}", path.display()))?;
    while password
        .pop_if(|byte| matches!(byte, b'\r' | b'\n'))
        .is_some()
    {}
    ensure!(
        (1..=LONGEST_PASSWORD).contains(&password.len()),
        "--redis-password-file {} must hold a password of 1 to {LONGEST_PASSWORD} bytes",
        path.display()
    );
    Ok(password)
}

/// Follows a mounted Secret as it is rotated.
async fn follow(path: PathBuf, password: Arc<ArcSwapOption<Vec<u8>>>) {
    let mut readable = true;
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let read = read(&path).await;
        match &read {
            Ok(new) if password.load().as_deref() != Some(new) => {
                password.store(Some(Arc::new(new.clone())));
                tracing::info!("loaded a new Redis password");
            }
            Err(error) if readable => tracing::warn!(
                cause = format!("{error:#}"),
                "keeping the last Redis password"
            ),
            _ => {}
        }
        readable = read.is_ok();
    }
}
