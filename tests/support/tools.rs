//! Other people's programs, which `tests/install-tools.sh` provides.

use std::path::{Path, PathBuf};
use std::process::Command;

/// A path inside the checkout.
pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Where built and downloaded tools are kept, outside the checkout.
pub fn cache_folder() -> PathBuf {
    let home = || PathBuf::from(std::env::var_os("HOME").expect("HOME is set")).join(".cache");
    std::env::var_os("XDG_CACHE_HOME")
        .map_or_else(home, PathBuf::from)
        .join("hashring-operator")
}

/// A Debian program by name. Servers live in `sbin`, which is not on every user's `PATH`.
pub fn program(name: &str) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path)
        .chain([PathBuf::from("/usr/sbin")])
        .map(|folder| folder.join(name))
        .find(|candidate| candidate.is_file());
    Command::new(found.unwrap_or_else(|| panic!("{name} is missing; run tests/install-tools.sh")))
}

/// Python, with the packages of `tests/requirements.txt`.
pub fn python() -> Command {
    let python = cache_folder().join("venv/bin/python");
    assert!(
        python.exists(),
        "no Python environment; run tests/install-tools.sh"
    );
    Command::new(python)
}
