//! Helpers that the integration tests share.

// Each test binary uses its own part of this module.
#![allow(dead_code)]

pub mod certificates;
pub mod format;
pub mod process;
pub mod rings;
pub mod tools;

use std::time::{Duration, Instant};

/// How long a condition may take to come true. Generous, because only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value. The last `Err` explains a timeout.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(seen) if started.elapsed() > PATIENCE => panic!("waited for {what}; saw {seen}"),
            Err(_) => std::thread::sleep((started.elapsed() / 10).clamp(POLL_MIN, POLL_MAX)),
        }
    }
}

const POLL_MIN: Duration = Duration::from_millis(5);
const POLL_MAX: Duration = Duration::from_millis(250);

/// Polls until `holds` is true.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()).ok_or_else(|| "false".into()));
}

/// An HTTP client that returns error statuses as responses and uses no proxy.
pub fn http() -> ureq::Agent {
    let config = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(PATIENCE));
    config.build().into()
}

/// The status and body of a GET.
pub fn get(url: &str) -> (u16, String) {
    let mut response = http().get(url).call().expect(url);
    let unlimited = response.body_mut().with_config().limit(u64::MAX);
    let body = unlimited.read_to_string().expect(url);
    (response.status().as_u16(), body)
}

/// The JSON body of a GET.
pub fn get_json(url: &str) -> serde_json::Value {
    let (_, body) = get(url);
    serde_json::from_str(&body).unwrap_or_else(|error| panic!("{url}: {error}: {body}"))
}

/// The status and JSON body of a POST.
pub fn post_json(url: &str, body: &serde_json::Value) -> (u16, serde_json::Value) {
    let mut response = http().post(url).send_json(body).expect(url);
    (
        response.status().as_u16(),
        response.body_mut().read_json().expect(url),
    )
}

/// The value of one Prometheus series, given with its labels as they are exposed.
pub fn metric(admin_address: &str, series: &str) -> Option<f64> {
    let (_, text) = get(&format!("http://{admin_address}/metrics"));
    text.lines()
        .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// A loopback port that was free a moment ago, for servers that cannot report their own.
pub fn free_port() -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").expect("a loopback port");
    listener.local_addr().expect("a bound address").port()
}
