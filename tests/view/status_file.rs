//! `hashring status --ring-file`, into a pipe.

use std::process::Command;

use serde_json::{Value, json};

use crate::fixtures::{assert_says, draining_ring, edit, empty_ring, ring, spec, wait_for_table};
use crate::support::eventually;
use crate::support::process::{Process, hashring, run, try_run};
use crate::support::rings::RingFile;

fn status(ring: &RingFile) -> Command {
    let mut command = hashring();
    command.args(["status", "--ring-file"]).arg(ring.path());
    command
}

fn summary(ring: &RingFile) -> Value {
    serde_json::from_str(&run(status(ring).args(["-o", "json"]))).expect("JSON")
}

#[test]
fn members_are_grouped_by_zone_beside_their_fair_share() {
    let ring = ring(4);
    ring.set_state("m3", "Down");
    let text = run(&mut status(&ring));
    assert!(text.is_ascii() && !text.contains('\x1b'), "{text}");
    assert_says(&text, "3 of 4 members up; every key has a quorum");
    assert_says(&text, "uneven domains force 33.3%");
    let (half, full) = ("#".repeat(20), "#".repeat(40));
    assert_says(
        &text,
        &format!(
            "z0 1/2 up 100.0% 100.0% 50.0% \
             m0 Up 50.0% 50.0% 25.0% {half} \
             m3 Down 50.0% 50.0% 25.0% {half} \
             z1 1/1 up 100.0% 100.0% 25.0% \
             m1 Up 100.0% 100.0% 25.0% {full} z2"
        ),
    );
}

#[test]
fn the_last_change_is_shown_beside_the_least_possible() {
    let ring = ring(5);
    ring.rebuild(spec(6));
    edit(&ring, |document| {
        document["lastChange"]["copiesMoved"] = 0.2.into()
    });
    let text = run(&mut status(&ring));
    assert_says(
        &text,
        "20.0% of copies moved, least possible 16.7% (1 joined)",
    );
    let flow = &summary(&ring)["lastChange"]["flows"][0];
    assert_eq!([&flow["from"], &flow["to"]], ["m2", "m5"]);
}

#[test]
fn the_keys_at_risk_are_those_that_lookups_find_on_members_that_are_down() {
    const KEYS: usize = 20_000;
    let down = ["m0", "m1", "m2"];
    let keys: String = (0..KEYS).map(|key| format!("key-{key}\n")).collect();
    for algorithm in ["Balanced", "Ketama", "Jump", "Rendezvous"] {
        let mut spec = spec(6);
        spec["algorithm"] = algorithm.into();
        let ring = RingFile::build(spec);
        down.iter().for_each(|name| ring.set_state(name, "Down"));

        let mut lookup = hashring();
        lookup.args(["lookup", "--ring-file"]).arg(ring.path());
        let lines = try_run(&mut lookup, keys.as_bytes()).expect("lookups");
        let lost = |line: &str| line.split('\t').filter(|name| down.contains(name)).count();
        let summary = summary(&ring);
        for (field, least_lost) in [("keysWithoutQuorum", 2), ("keysWithoutReplica", 3)] {
            let found = lines
                .lines()
                .filter(|line| lost(line) >= least_lost)
                .count();
            let shown = summary["ring"][field].as_f64().expect(field);
            let error = (shown - found as f64 / KEYS as f64).abs();
            assert!(
                found > 0 && error < 0.02,
                "{algorithm} {field}: {shown}, {found}"
            );
        }
        assert_eq!(summary["ring"]["exact"], algorithm != "Rendezvous");
        assert_says(&run(&mut status(&ring)), "of keys have no replica up");
    }
}

#[test]
fn a_drain_shows_what_the_leaver_still_holds_and_the_receiver_lacks() {
    let text = run(&mut status(&draining_ring()));
    assert_says(&text, "5 of 5 members up");
    assert_says(&text, "Announced > [Copying] > Switched, 1 range, id h1");
    assert_says(&text, "uneven domains will force 66.7%");
    assert_says(&text, "m0 Leaving 50.0% 0.0%");
    assert_says(&text, &format!("{} m3 Up 50.0% 100.0%", "+".repeat(20)));
    assert_says(&text, &format!("{}{} z1", "#".repeat(20), ".".repeat(20)));
}

#[test]
fn a_ring_without_members_says_so() {
    let text = run(&mut status(&empty_ring()));
    assert_says(&text, "revision 0");
    assert!(text.ends_with("the ring has no members yet\n"), "{text}");
}

#[test]
fn a_large_ring_is_folded_unless_all_is_asked_for() {
    let ring = ring(300);
    ring.set_state("m217", "Down");
    let folded = run(&mut status(&ring));
    assert!(folded.lines().count() < 40, "{folded}");
    assert_says(&folded, "m217 Down");
    let all = run(status(&ring).arg("--all"));
    assert_eq!(
        all.lines().filter(|line| line.starts_with("  m")).count(),
        300
    );
    let members = &summary(&ring)["ring"]["zones"][1]["members"];
    assert_eq!(members.as_array().map(Vec::len), Some(100));
}

#[test]
fn control_characters_in_names_are_spelled_out() {
    let ring = ring(3);
    edit(&ring, |document| {
        document["name"] = "bell\x07".into();
        document["members"][0]["zone"] = "a\x1b[2J\nb\u{9b}".into();
        document["members"][1]["name"] = "left\u{202e}right".into();
    });
    let text = run(&mut status(&ring));
    for expected in [r"bell\u{7}", r"a\u{1b}[2J\nb\u{9b}", r"left\u{202e}right"] {
        assert_says(&text, expected);
    }
    let plain = |letter: char| letter.is_ascii_graphic() || " \n".contains(letter);
    assert!(text.chars().all(plain), "{text:?}");
}

#[test]
fn a_damaged_file_leaves_the_last_ring_up_as_stale() {
    let ring = ring(6);
    let good = ring.document().to_string();
    let watch = Process::spawn(status(&ring).arg("--watch"));
    wait_for_table(&watch, "6 of 6 members up");
    ring.write("{");
    wait_for_table(&watch, "is not a usable ring.json");
    assert_says(&wait_for_table(&watch, "6 of 6 members up"), "STALE as of");
    ring.write(&good);
    ring.set_state("m1", "Down");
    assert!(!wait_for_table(&watch, "m1 Down").contains("STALE"));
}

#[test]
fn a_json_watch_prints_one_line_for_each_change() {
    let ring = ring(6);
    let watch = Process::spawn(status(&ring).args(["--watch", "-o", "json"]));
    let wait_for = |expected: Value| {
        eventually("a line for each change", || {
            let log = watch.log();
            let summaries = serde_json::Deserializer::from_str(&log).into_iter::<Value>();
            let up = summaries
                .flatten()
                .map(|summary| summary["ring"]["membersUp"].clone());
            (Value::from_iter(up) == expected).then_some(()).ok_or(log)
        });
    };
    wait_for(json!([6]));
    ring.set_state("m1", "Down");
    wait_for(json!([6, 5]));
}

#[test]
fn a_source_that_cannot_be_shown_is_refused() {
    for (args, expected) in [
        (&[][..], "<NAME|--ring-file <PATH>>"),
        (
            &["cache", "--ring-file", "ring.json"],
            "cannot be used with",
        ),
        (&["--ring-file", "-", "--watch"], "needs a regular file"),
        (
            &["--ring-file", "absent.json", "--watch"],
            "absent.json: cannot open it",
        ),
    ] {
        let refusal = try_run(hashring().arg("status").args(args), b"").expect_err(expected);
        assert_says(&refusal, expected);
    }
}
