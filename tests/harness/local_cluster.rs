//! The `localcluster` process from `tests/cluster`.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use serde_json::Value;

use crate::support::tools::in_checkout;

/// The folder of `localcluster`, `kubectl` and `helm`, which are built on first use.
pub fn programs() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let output = Command::new(in_checkout("tests/cluster/build.sh"))
            .stderr(Stdio::inherit())
            .output()
            .expect("tests/cluster/build.sh runs");
        assert!(output.status.success(), "tests/cluster/build.sh failed");
        String::from_utf8_lossy(&output.stdout).trim().into()
    })
}

pub struct LocalCluster {
    child: Child,
    announcement: Value,
}

impl LocalCluster {
    pub fn up(families: &[&str]) -> Self {
        let mut child = Command::new(programs().join("localcluster"))
            .arg("up")
            .args(families)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("localcluster starts");
        let stdout = child.stdout.take().expect("its output is piped");
        let mut cluster = Self {
            child,
            announcement: Value::Null,
        };
        let line = BufReader::new(stdout).lines().next();
        let line = line.expect("localcluster gets ready; its error is above");
        cluster.announcement =
            serde_json::from_str(&line.expect("its output is text")).expect("its output is JSON");
        cluster
    }

    /// `kubeconfig`, `server`, `certificateAuthority` or `control`.
    pub fn announced(&self, field: &str) -> &str {
        self.announcement[field].as_str().expect(field)
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        // Waiting closes its standard input first, which tells it to stop.
        let _ = self.child.wait();
    }
}
