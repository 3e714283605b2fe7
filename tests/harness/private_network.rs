//! A network namespace in which pod addresses are local and nothing can leave.

use std::process::Command;

use super::local_cluster::programs;
use crate::support::process::run;
use crate::support::tools::program;

/// Set in the inner run, to the identity of the outer run's network.
const OUTER_NETWORK: &str = "HASHRING_TEST_OUTER_NETWORK";

/// 10.99.0.0/16 is for servers that must not count as loopback.
const SET_UP: &str = r#""$0" link set lo up &&
    for range in 10.244.0.0/16 10.99.0.0/16; do "$0" route add local $range dev lo || exit; done &&
    exec "$@""#;

/// Runs the calling test again in a network of its own, and only there runs `body`. Call it first
/// in the test, and start the cluster in `body`. `test_name` may leave out the module path.
pub fn in_private_network(test_name: &str, body: impl FnOnce()) {
    let network = std::fs::read_link("/proc/self/ns/net").expect("Linux network namespaces");
    let finished = format!("{test_name} finished in a private network");
    if let Some(outer) = std::env::var_os(OUTER_NETWORK) {
        assert_ne!(outer, network, "the network is not private");
        body();
        println!("{finished}");
        return;
    }

    // Inside, nothing can be downloaded.
    programs();
    let this_binary = std::env::current_exe().expect("the test binary's path");
    let output = program("unshare")
        .args(["-rn", "sh", "-c", SET_UP])
        .arg(program("ip").get_program())
        .arg(&this_binary)
        .arg(full_name(Command::new(&this_binary), test_name))
        .args(["--exact", "--include-ignored", "--nocapture"])
        .env(OUTER_NETWORK, network)
        .output()
        .expect("unshare runs");
    let stdout = String::from_utf8_lossy(&output.stdout);
    print!("{stdout}");
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "the private run failed");
    assert!(
        stdout.contains(&finished),
        "the private run skipped the test"
    );
}

fn full_name(mut test_binary: Command, test_name: &str) -> String {
    let listing = run(test_binary.arg("--list"));
    let suffix = format!("::{test_name}");
    let matches: Vec<&str> = listing
        .lines()
        .filter_map(|line| line.strip_suffix(": test"))
        .filter(|name| *name == test_name || name.ends_with(&suffix))
        .collect();
    assert_eq!(matches.len(), 1, "tests named {test_name}: {matches:?}");
    matches[0].to_owned()
}
