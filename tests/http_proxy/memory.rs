//! The memory budget. `benches/memory.py` measures the peaks.

use crate::fixtures::Rig;
use crate::support::{eventually, metric, wait_until};

fn refusals(rig: &Rig) -> f64 {
    let series = r#"hashring_sidecar_http_refusals_total{reason="out_of_memory"}"#;
    metric(&rig.sidecar.address("admin"), series).expect("a counter")
}

fn mebibytes_used(rig: &Rig) -> f64 {
    metric(
        &rig.sidecar.address("admin"),
        "hashring_sidecar_memory_used_bytes",
    )
    .expect("a gauge")
        / 1_048_576.0
}

#[test]
fn streams_that_nobody_reads_are_ended_so_that_others_are_served() {
    let flood = |limit: &str| {
        let rig = Rig::start(1, 1, limit);
        let mut idler = rig.connect_http2();
        let unread: Vec<_> = (0..150)
            .map(|_| idler.grpc("/endless", "k").end())
            .collect();
        (rig, idler, unread)
    };
    let (rig, _idler, _unread) = flood("--memory-limit=32MiB");
    wait_until("streams to be ended", || refusals(&rig) > 0.0);
    assert!(mebibytes_used(&rig) < 17.0);
    let large = "x".repeat(3 << 20);
    eventually("room for a request", || {
        let reply = rig.connect().send("GET /", "k", "").reply();
        (reply.status == 200).then_some(()).ok_or(reply.body)
    });
    assert!(
        rig.connect_http2()
            .grpc("/echo", "k")
            .send(&large)
            .end()
            .reply()
            .body
            == large
    );

    // It is the budget that does so.
    let (rig, _idler, _unread) = flood("--memory-limit=1GiB");
    wait_until("the streams to pile up", || mebibytes_used(&rig) > 32.0);
    assert_eq!(refusals(&rig), 0.0);
}
