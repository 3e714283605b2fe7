//! A wrong flag stops the sidecar, with the remedy.

use crate::support::process::{Process, hashring};

#[test]
fn a_wrong_flag_is_named_with_its_remedy() {
    const ON: &str = "--http-listen=127.0.0.1:0 --http-key=path";
    for (base, flags, words) in [
        ("", "--http-listen=127.0.0.1:0", "--http-key"),
        ("", "--http-key=path", "--http-listen"),
        ("", "--balance-factor=125", "--http-listen"),
        (ON, "--http-key=body", "expected header:NAME, cookie:NAME"),
        (ON, "--http-key=header:", "the header name is missing"),
        (ON, "--http-key=header:a(b", "is not a header name"),
        (ON, "--http-key=path:0", "numbered from 1"),
        (
            ON,
            "--balance-factor=99",
            "must be a whole percentage of at least 100",
        ),
        (ON, "--balance-factor=1.25", "such as 125"),
        (
            ON,
            "--balance-factor=125 --http-failover=none",
            "drop one of them",
        ),
        (
            ON,
            "--http-spread-hot-keys --http-failover=none",
            "drop one of them",
        ),
        (ON, "--http-hot-key-percent=NaN", "from 0.1 to 100"),
        (ON, "--http-response-timeout=0s", "at least 1ms"),
        (ON, "--http-max-connections=0", "--http-max-connections"),
    ] {
        let line = format!(
            "sidecar --ring-file=none --listen=127.0.0.1:0 --admin-listen=127.0.0.1:0 {base} {flags}"
        );
        let mut sidecar = Process::spawn(hashring().args(line.split_whitespace()));
        assert!(!sidecar.exit_status().success(), "{flags}");
        assert!(sidecar.log().contains(words), "{flags}");
    }
}
