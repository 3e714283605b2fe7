//! The sidecar's page, in Chromium.

use crate::browser::Browser;
use crate::fixtures::{draining_ring, edit, empty_ring, ring, spec};
use crate::support::http;
use crate::support::process::{Process, hashring, run};
use crate::support::rings::RingFile;

const MEMBER_ROWS: &str = "#members th[scope=row]";

fn url(sidecar: &Process) -> String {
    format!("http://{}/", sidecar.address("lookup"))
}

fn replicas(ring: &RingFile, key: &str) -> Vec<String> {
    let line = run(hashring()
        .args(["lookup", key, "--ring-file"])
        .arg(ring.path()));
    line.trim_end()
        .split('\t')
        .skip(1)
        .map(String::from)
        .collect()
}

#[test]
fn the_page_follows_a_ring_from_empty_to_draining() {
    let file = empty_ring();
    let sidecar = file.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    browser.sees("#facts", "the ring has no members yet");

    file.write(&ring(5).document().to_string());
    browser.sees("#facts", "5 of 5 in 3 zones");
    assert_eq!(browser.texts(MEMBER_ROWS), ["m0", "m3", "m1", "m4", "m2"]);
    assert_eq!(browser.texts("#wheel .band text"), ["z0", "z1", "z2"]);
    browser.sees("#members tr", "m2 Up 100.0% 100.0% 20.0%");

    file.rebuild(spec(6));
    browser.sees("#facts", "16.7% of copies; least possible 16.7%");
    assert_eq!(browser.texts("#flows li"), ["m2 → m5 16.7%"]);
    browser.sees_count("#wheel .flow", 1);
    browser.sees_count("#wheel .member", 6);

    file.set_state("m4", "Down");
    browser.sees("#members tr", "m4 Down");
    assert_eq!(browser.texts("#wheel .down text"), ["m4"]);

    file.write(&draining_ring().document().to_string());
    browser.sees("#facts", "Handoff, phase 2 of 3 Copying 1 range");
    browser.sees("#members tr", "m0 Leaving 50.0% 0.0%");

    browser.assert_no_errors();
    let requests: Vec<String> = serde_json::from_value(browser.send("requests", "")).expect("URLs");
    let local = |request: &String| request.starts_with(&url(&sidecar));
    assert!(requests.iter().all(local), "{requests:?}");
}

#[test]
fn a_typed_key_lands_where_lookup_says_and_follows_the_ring() {
    const KEY: &str = "a+b &ring=ü%41#";
    let ring = ring(6);
    let sidecar = ring.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    browser.sees("#freshness", "Live");
    browser.send("press", "/");
    browser.send("type", KEY);
    browser.sees("#landing code", KEY);
    let holders = replicas(&ring, KEY);
    assert_eq!(browser.texts("#landing strong"), holders);
    assert_eq!(browser.texts("#wheel .badge").len(), 3);

    holders[..2]
        .iter()
        .for_each(|name| ring.set_state(name, "Down"));
    browser.sees("#landing .Error", "1 of 3 up; a quorum is 2");
    assert_eq!(browser.focused(), "key");

    browser.send("press", "Escape");
    browser.sees_count("#wheel .badge", 0);
    browser.assert_no_errors();
}

#[test]
fn a_large_ring_lists_those_that_stand_out_and_the_keyboard_reaches_the_rest() {
    let ring = ring(300);
    ring.set_state("m217", "Down");
    let sidecar = ring.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    browser.sees("#members tr", "m217 Down");
    browser.sees("#members-note", "15 of 300 listed");
    browser.sees_count("#wheel .member", 300);

    for control in ["key", "filter"] {
        browser.send("press", "Tab");
        assert_eq!(browser.focused(), control);
    }
    browser.send("type", "M299.example");
    assert_eq!(browser.texts(MEMBER_ROWS), ["m299"]);
    for key in ["Control+a", "Backspace", "Tab", "Space"] {
        browser.send("press", key);
    }
    browser.sees_count(MEMBER_ROWS, 300);
    browser.assert_no_errors();
}

#[test]
fn the_page_says_when_it_is_stale_and_why() {
    let ring = ring(6);
    let good = ring.document().to_string();
    let sidecar = ring.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    browser.sees("#freshness", "Live");

    ring.write("{");
    browser.sees("#trouble", "is not a usable ring.json");
    ring.write(&good);
    browser.sees("#freshness", "Live");
    browser.sees_count("#trouble", 0);

    sidecar.signal("STOP");
    browser.sees("#trouble", "slow to answer");
    sidecar.signal("CONT");
    browser.sees("#freshness", "Live");

    drop(sidecar);
    browser.sees("#trouble", "cannot reach the server");
    browser.sees("#trouble", "Stale since");
    assert_eq!(browser.texts(MEMBER_ROWS).len(), 6);
}

#[test]
fn names_and_keys_stay_text() {
    const MARKUP: &str = "<b id=\"made\">&amp;</b>";
    let ring = ring(3);
    edit(&ring, |document| {
        document["name"] = MARKUP.into();
        document["members"][0]["name"] = MARKUP.into();
        document["members"][0]["address"] = MARKUP.into();
        document["members"][1]["zone"] = format!("{MARKUP}\x1b\u{202e}").into();
        document["lastChange"] =
            serde_json::json!({"flows": [{"from": MARKUP, "to": "m1", "share": 0.5}]});
    });
    let sidecar = ring.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    browser.sees("h1", MARKUP);
    browser.send("press", "/");
    browser.send("type", MARKUP);
    for place in ["#landing code", "#landing strong", "#flows", MEMBER_ROWS] {
        browser.sees(place, MARKUP);
    }
    browser.sees("#members .zone", &format!(r"{MARKUP}\u{{1b}}\u{{202e}}"));
    assert_eq!(
        browser.send("evaluate", "document.querySelectorAll('#made').length"),
        0
    );
    browser.assert_no_errors();
}

#[test]
fn the_page_follows_the_preferred_colour_scheme() {
    const BRIGHTNESS: &str = "['backgroundColor', 'color'].map(property => \
        Number(getComputedStyle(document.body)[property].match(/\\d+/)))";
    let ring = ring(3);
    let sidecar = ring.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    for (scheme, sign) in [("light", 1), ("dark", -1)] {
        browser.send("prefer", scheme);
        let [background, text]: [i32; 2] =
            serde_json::from_value(browser.send("evaluate", BRIGHTNESS)).expect("two colours");
        assert!(
            sign * (background - text) > 180,
            "{scheme}: {text} on {background}"
        );
    }
}

#[test]
fn the_page_is_confined_and_read_only_and_an_unchanged_summary_is_not_sent_again() {
    let ring = ring(3);
    let sidecar = ring.sidecar(&[]);
    let header = |url: &str, name: &str| {
        let response = http().get(url).call().expect(url);
        response.headers()[name].to_str().expect(name).to_owned()
    };
    let policy = header(&url(&sidecar), "content-security-policy");
    assert!(
        policy.starts_with("default-src 'none'") && !policy.contains("unsafe"),
        "{policy}"
    );

    let summary = url(&sidecar) + "ui/summary";
    let refused = http().post(&summary).send_empty().expect("an answer");
    assert_eq!(refused.status(), 405);

    let tag = header(&summary, "etag");
    let ask = || http().get(&summary).header("if-none-match", &tag).call();
    assert_eq!(ask().expect("an answer").status(), 304);
    ring.set_state("m0", "Down");
    ring.wait_for(&sidecar);
    assert_eq!(ask().expect("an answer").status(), 200);
}

#[test]
fn the_page_shows_the_keys_that_are_short_of_copies() {
    let file = ring(6);
    let sidecar = file.sidecar(&[]);
    let mut browser = Browser::open(&url(&sidecar));
    browser.sees("#facts", "Keys with all copies All");
    file.mark_empty(4);
    browser.sees(
        "#facts",
        "Keys with all copies 50.0% 50.0% a quorum, 0.0% one, 0.0% none",
    );
    browser.sees("#members tr", "m4 Up, unfilled 0.0% 50.0% 0.0%");
}
