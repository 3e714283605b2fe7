//! `hashring status` on a real terminal.

use std::process::Command;

use crate::fixtures::{assert_says, edit, ring, spec, words};
use crate::support::eventually;
use crate::support::process::{Process, hashring, run};
use crate::support::rings::RingFile;
use crate::support::tools::{in_checkout, python};

const COLUMNS: usize = 80;
const ROWS: usize = 24;

fn status(ring: &RingFile) -> Command {
    let mut command = python();
    command
        .arg(in_checkout("tests/view/terminal.py"))
        .args([COLUMNS.to_string(), ROWS.to_string()])
        .arg(hashring().get_program())
        .args(["status", "--ring-file"])
        .arg(ring.path())
        .env("TERM", "xterm")
        .env_remove("NO_COLOR");
    command
}

fn without_escapes(text: &str) -> String {
    let mut pieces = text.split('\x1b');
    let first = pieces.next();
    let rest = pieces.filter_map(|piece| Some(piece.split_once(char::is_alphabetic)?.1));
    first.into_iter().chain(rest).collect()
}

/// Waits for a whole frame that says something, and checks that it fits the screen.
#[track_caller]
fn wait_for_screen(watch: &Process, expected: &str) -> String {
    let screen = eventually(expected, || {
        let log = watch.log();
        let frames = log.rsplit("\x1b[H");
        let whole = frames.into_iter().find(|frame| frame.ends_with("\x1b[J"));
        let screen = without_escapes(whole.ok_or(&log)?);
        words(&screen)
            .contains(expected)
            .then(|| screen.clone())
            .ok_or(screen)
    });
    let fits = |line: &str| line.chars().count() <= COLUMNS;
    assert!(
        screen.lines().count() < ROWS && screen.lines().all(fits),
        "{screen}"
    );
    screen
}

#[test]
fn a_terminal_gets_colour_unless_it_declines() {
    let ring = ring(6);
    ring.set_state("m4", "Down");
    assert!(run(&mut status(&ring)).contains("\x1b[1;31m  Down"));
    for (variable, value) in [("NO_COLOR", "1"), ("TERM", "dumb")] {
        let text = run(status(&ring).env(variable, value));
        assert_says(&text, "m4 Down 50.0% 50.0%");
        assert!(text.is_ascii() && !text.contains('\x1b'), "{text}");
    }
}

#[test]
fn a_watch_redraws_the_screen_when_the_ring_grows() {
    let ring = ring(5);
    let watch = Process::spawn(status(&ring).arg("--watch"));
    wait_for_screen(&watch, "5 of 5 members up");
    ring.rebuild(spec(6));
    let screen = wait_for_screen(&watch, "6 of 6 members up");
    assert_says(&screen, "m5 Up 50.0% 50.0%");
}

#[test]
fn a_thousand_members_fit_the_screen_and_an_outage_hides_no_other_failure() {
    let ring = ring(1_000);
    edit(&ring, |document| {
        for member in document["members"].as_array_mut().expect("members") {
            if member["zone"] == "z0" || member["name"] == "m998" {
                member["state"] = "Down".into();
            }
        }
    });
    let watch = Process::spawn(status(&ring).arg("--watch"));
    let screen = wait_for_screen(&watch, "665 of 1000 members up");
    for expected in ["z0 0/334 up", "z1 333/333 up", "m998 Down", "--all lists"] {
        assert_says(&screen, expected);
    }
}

#[test]
fn hundreds_of_zones_and_long_names_fit_the_screen() {
    let mut spec = spec(200);
    let members = spec["members"].as_array_mut().expect("members");
    for (index, member) in members.iter_mut().enumerate() {
        member["name"] = format!("{}-{index}", "long".repeat(50)).into();
        member["zone"] = format!("rack-{}", index / 2).into();
    }
    let ring = RingFile::build(spec);
    ring.set_state(&format!("{}-150", "long".repeat(50)), "Down");
    let watch = Process::spawn(status(&ring).arg("--watch"));
    let screen = wait_for_screen(&watch, "199 of 200 members up");
    for expected in ["rack-75 1/2 up", "long-150 Down", "more zones"] {
        assert_says(&screen, expected);
    }
}
