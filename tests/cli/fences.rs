//! Epochs and fences, through the sidecar, the library and the example store.

use hashring_operator::ring::{Fence, Refused, Ring};
use serde_json::{Value, json};

use crate::commands::spec;
use crate::keys;
use crate::support::format::rows;
use crate::support::process::try_run;
use crate::support::rings::RingFile;
use crate::support::tools::{in_checkout, python};
use crate::support::{get_json, metric, post_json, wait_until};

fn read(document: &Value) -> Ring {
    Ring::from_json(document.to_string().as_bytes()).expect("a ring")
}

/// A fenced ring at epoch 5, and at epoch 6 with every other range of `m0` announced to `m1`.
fn rings(hash: &str) -> (RingFile, [Value; 2]) {
    let file = RingFile::build(spec(
        2,
        json!({"replicationFactor": 1, "vnodes": 8, "hash": hash}),
    ));
    let mut before = file.document();
    (before["epoch"], before["fencing"]) = (5.into(), "Required".into());
    (0..2).for_each(|id| before["members"][id]["storage"] = "disk".into());
    file.write(&before.to_string());
    let given = rows(&before)
        .into_iter()
        .enumerate()
        .filter(|(_, row)| *row == [0]);
    file.announce(given.step_by(2).map(|(range, _)| (range, Some(0), Some(1))));
    let mut during = file.document();
    during["epoch"] = 6.into();
    file.write(&before.to_string());
    (file, [before, during])
}

#[test]
fn a_fence_rises_only_for_ranges_that_move_and_only_on_the_disk_that_the_ring_names() {
    let [before, during] = rings("XXH3").1.each_ref().map(read);
    let follow = |member, disk| Fence::new(member, disk).follow(&before).follow(&during);
    let (giver, receiver, stranger) = (
        follow("m0", "disk"),
        follow("m1", "disk"),
        follow("m0", "new"),
    );
    assert_eq!(giver.follow(&before), giver);
    assert_eq!(giver.confirmation().as_deref(), Some("disk 6"));

    let mut moving = 0;
    for key in keys(200)
        .iter()
        .map(String::as_bytes)
        .filter(|key| before.lookup(key).primary().unwrap().name == "m0")
    {
        let moves = during.lookup(key).writers().count() == 2;
        moving += usize::from(moves);
        let old = giver.check_write(&during, key, Some(5), "m0");
        assert_eq!(old, if moves { Err(Refused::Stale) } else { Ok(()) });
        assert_eq!(giver.check_read(&during, key, Some(6), "m0"), Ok(()));
        assert_eq!(
            giver.check_read(&during, key, None, "m0"),
            Err(Refused::Stale)
        );
        assert_eq!(
            giver.check_read(&during, key, Some(6), "m1"),
            Err(Refused::Misdirected)
        );
        assert_eq!(
            receiver.check_write(&during, key, Some(6), "m1").is_ok(),
            moves
        );
        assert!(receiver.check_read(&during, key, Some(7), "m1").is_err());
        assert_eq!(
            stranger.check_read(&during, key, Some(6), "m0"),
            Err(Refused::NotReady)
        );
    }
    assert!(moving > 20);
}

#[test]
fn the_example_store_checks_the_sidecars_fence_as_the_library_does() {
    const CHECK: &str = r#"
import json, sys
from kv_store import Disk, Refused, Stamp, sortable
for line in sys.stdin:
    fence, position, epoch, member = json.loads(line)
    disk = Disk(":memory:", fence["member"])
    disk.set_fence(fence)
    for access in "read", "write", "copy":
        try:
            print(disk.check(Stamp(epoch, member), access, sortable(position)) or "ok")
        except Refused as reason:
            print(reason)
"#;
    for hash in ["XXH3", "CassandraMurmur3", "CRC32"] {
        let (file, documents) = rings(hash);
        let sidecar = file.sidecar(&[]);
        let url = format!("http://{}/v1", sidecar.address("lookup"));
        let mut fences =
            [("m0", "disk"), ("m1", "disk"), ("m0", "new")].map(|(member, storage)| {
                (
                    json!({"member": member, "storage": storage}),
                    Fence::new(member, storage),
                )
            });
        let (mut questions, mut expected) = (String::new(), String::new());
        for document in &documents {
            file.write(&document.to_string());
            file.wait_for(&sidecar);
            let ring = read(document);
            for (stored, fence) in &mut fences {
                (*stored, *fence) = (
                    post_json(&format!("{url}/fence"), stored).1,
                    fence.follow(&ring),
                );
                assert_eq!(*stored, json!(fence));
                for (key, epoch) in (0..60).zip(
                    [None, Some(4), Some(5), Some(6), Some(7)]
                        .into_iter()
                        .cycle(),
                ) {
                    let (key, member) = (key.to_string(), ["m0", "m1"][key % 2]);
                    let position = get_json(&format!("{url}/lookup?key={key}"))["position"].take();
                    questions += &format!("{}\n", json!([stored, position, epoch, member]));
                    for answer in [
                        fence.check_read(&ring, key.as_bytes(), epoch, member),
                        fence.check_write(&ring, key.as_bytes(), epoch, member),
                        fence.check_copy(
                            position.as_str().unwrap().parse().unwrap(),
                            epoch,
                            member,
                        ),
                    ] {
                        expected +=
                            &answer.map_or_else(|why| format!("{why}\n"), |()| "ok\n".into());
                    }
                }
            }
        }
        let mut store = python();
        store
            .args(["-B", "-c", CHECK])
            .current_dir(in_checkout("examples"));
        assert_eq!(try_run(&mut store, questions.as_bytes()), Ok(expected));
    }
}

#[test]
fn a_bad_fence_is_refused_with_the_cause() {
    let (file, _) = rings("XXH3");
    let sidecar = file.sidecar(&[]);
    let url = format!("http://{}/v1/fence", sidecar.address("lookup"));
    for (body, words) in [
        (json!({"member": "m0"}), "the body must be the last fence"),
        (
            json!({"member": "m0", "storage": "a b"}),
            "storage: must be",
        ),
        // Taking this for a new disk would forget what it must refuse.
        (
            json!({"member": "m0", "storage": "disk", "epoch": 9}),
            "the body must be the last fence",
        ),
    ] {
        let (status, answer) = post_json(&url, &body);
        assert!(
            status == 400 && answer["error"].as_str().unwrap().contains(words),
            "{answer}"
        );
    }
}

#[test]
fn a_sidecar_refuses_a_lower_epoch_and_takes_a_ring_that_has_none() {
    let (file, [before, during]) = rings("XXH3");
    file.write(&during.to_string());
    let sidecar = file.sidecar(&[]);
    let (admin, lookup) = (
        sidecar.address("admin"),
        format!("http://{}/v1/lookup?key=k", sidecar.address("lookup")),
    );
    assert_eq!(get_json(&lookup)["staleSeconds"], 0.0);
    file.write(&before.to_string());
    wait_until("a lookup to say that it is stale", || {
        get_json(&lookup)["staleSeconds"].as_f64() > Some(0.0)
    });
    assert_eq!(get_json(&lookup)["epoch"], 6);
    assert_eq!(metric(&admin, "hashring_sidecar_ring_epoch"), Some(6.0));
    assert!(
        sidecar
            .log()
            .contains("the new ring has epoch 5, and 6 has been seen")
    );

    file.rebuild(spec(3, json!({"replicationFactor": 1, "vnodes": 8})));
    file.wait_for(&sidecar);
    assert_eq!(get_json(&lookup)["epoch"], Value::Null);
}

#[test]
fn a_member_serves_no_reads_of_a_range_that_it_lacks() {
    let golden = std::fs::read(in_checkout("tests/golden/v1-holders/refill.json")).unwrap();
    let (ring, document): (_, Value) = (
        Ring::from_json(&golden).unwrap(),
        serde_json::from_slice(&golden).unwrap(),
    );
    let fence = Fence::new(
        "cache-0",
        document["members"][0]["storage"].as_str().unwrap(),
    )
    .follow(&ring);
    let keys = keys(50);
    let mut owned = keys
        .iter()
        .filter(|key| {
            fence
                .check_write(&ring, key.as_bytes(), ring.epoch(), "cache-0")
                .is_ok()
        })
        .peekable();
    assert!(owned.peek().is_some());
    assert!(owned.all(|key| {
        fence
            .check_read(&ring, key.as_bytes(), ring.epoch(), "cache-0")
            .is_err()
    }));
}
