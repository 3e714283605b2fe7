//! The binary without a cluster: files, the lookup API, and agreement with other systems.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod fences;
mod files;
mod format;
mod library;
mod peers;
mod sidecar;

use std::path::Path;

use support::process::{hashring, try_run};

/// Standard output, or on failure standard error.
fn cli(args: &[&str], stdin: impl AsRef<[u8]>) -> Result<String, String> {
    try_run(hashring().args(args), stdin.as_ref())
}

fn as_arg(path: &Path) -> &str {
    path.to_str().expect("a UTF-8 path")
}

fn lookup(ring: &Path, keys: &[String]) -> String {
    cli(&["lookup", "--ring-file", as_arg(ring)], keys.join("\n")).expect("the keys are looked up")
}

/// Keys of every length up to a few hash blocks, some with tags and some beyond ASCII.
fn keys(count: usize) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(9);
    let letters: Vec<char> = "abcxyz0123456789:{}é日".chars().collect();
    let key = |index: usize| {
        (0..=index % 40)
            .map(|_| letters[random.usize(..letters.len())])
            .collect()
    };
    (0..count).map(key).collect()
}
