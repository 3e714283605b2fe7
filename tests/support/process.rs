//! Child processes that end with the test.

use std::net::TcpStream;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::NamedTempFile;

use super::eventually;

/// The binary under test. `scripts/check-install.sh` puts an installed one in its place.
pub fn hashring() -> Command {
    Command::new(std::env::var_os("HASHRING").unwrap_or(env!("CARGO_BIN_EXE_hashring").into()))
}

/// Runs a command to its end: its standard output, or on failure its standard error.
pub fn try_run(command: &mut Command, input: &[u8]) -> Result<String, String> {
    let stdin = NamedTempFile::new().expect("a temporary file");
    std::fs::write(&stdin, input).expect("standard input is written");
    let output = command
        .stdin(stdin.reopen().expect("standard input opens"))
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into_owned())
    }
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    match try_run(command, b"") {
        Ok(stdout) => stdout,
        Err(stderr) => panic!("{command:?}: {stderr}"),
    }
}

/// A running program. It is killed on drop, and its output is shown if the test failed.
pub struct Process {
    child: Child,
    log: NamedTempFile,
    name: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().expect("a log file");
        let sink = || log.as_file().try_clone().expect("the log file clones");
        let child = command
            .stdin(Stdio::null())
            .stdout(sink())
            .stderr(sink())
            .spawn()
            .unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let name = format!("{:?}", command.get_program());
        Self { child, log, name }
    }

    /// Spawns a server and waits until it accepts connections on a loopback port.
    pub fn serving(command: &mut Command, port: u16) -> Self {
        let process = Self::spawn(command);
        eventually(&format!("{} on port {port}", process.name), || {
            TcpStream::connect(("127.0.0.1", port)).map_err(|_| process.log())
        });
        process
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Everything that it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        eventually(words, || {
            self.log()
                .contains(words)
                .then_some(())
                .ok_or_else(|| self.log())
        });
    }

    /// Where one of `hashring`'s listeners (`admin`, `lookup`, `http`, ...) is bound, from its log.
    pub fn address(&self, listener: &str) -> String {
        let text_prefix = format!("listener={listener} address=");
        eventually(&format!("the {listener} listener"), || {
            let log = self.log();
            let address = log.lines().find_map(|line| {
                match serde_json::from_str::<serde_json::Value>(line) {
                    Ok(json) if json["listener"] == listener => {
                        json["address"].as_str().map(str::to_owned)
                    }
                    _ => Some(line.split_once(&text_prefix)?.1.trim().to_owned()),
                }
            });
            address.ok_or(log)
        })
    }

    /// Sends a signal by name, such as `TERM` or `STOP`.
    pub fn signal(&self, name: &str) {
        run(Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, &self.id().to_string()]));
    }

    /// Waits for it to end by itself.
    pub fn exit_status(&mut self) -> ExitStatus {
        eventually(&format!("{} to exit", self.name), || {
            let status = self.child.try_wait().expect("the child can be polled");
            status.ok_or_else(|| "it running".into())
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("--- {} ---\n{tail}", self.name);
        }
    }
}
