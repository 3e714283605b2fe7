//! Files as people save them.

use serde_json::{Value, json};

use crate::commands::spec;
use crate::support::rings::{RingFile, manifest};
use crate::support::tools::in_checkout;
use crate::{as_arg, cli};

fn example(name: &str) -> String {
    std::fs::read_to_string(in_checkout(&format!("examples/{name}"))).expect("the example exists")
}

fn saved_every_way(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end_matches('\n').into(),
        text.replace('\n', "\r\n").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}

#[test]
fn a_manifest_gives_the_same_ring_however_it_was_saved() {
    let yaml = example("ring.yaml");
    let object: Value = serde_saphyr::from_str(&yaml).unwrap();
    let service = "apiVersion: v1\nkind: Service\nmetadata: {name: cache}\n";
    let forms = [
        format!(
            "# café\n---\n{service}---\n# nothing\n---\n{}...\n",
            yaml.replace("spec:", "spec: # the ring")
        ),
        serde_json::to_string_pretty(&object)
            .unwrap()
            .replace("  ", "\t"),
        json!({"apiVersion": "v1", "kind": "List", "items": [object]}).to_string(),
        yaml,
    ];
    for bytes in forms.iter().flat_map(|form| saved_every_way(form)) {
        assert_eq!(
            cli(&["build", "-f", "-"], &bytes),
            Ok(example("ring.json")),
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn a_ring_file_may_be_reformatted_or_be_a_whole_config_map() {
    let ring = example("ring.json");
    let pretty =
        serde_json::to_string_pretty(&serde_json::from_str::<Value>(&ring).unwrap()).unwrap();
    let config_map = json!({"apiVersion": "v1", "kind": "ConfigMap", "data": {"ring.json": ring}});
    let forms = [
        format!("kind: ConfigMap\ndata:\n  ring.json: |\n    {ring}"),
        config_map.to_string(),
        json!({"items": [config_map]}).to_string(),
        pretty,
    ];
    let answer = |bytes: &[u8]| cli(&["lookup", "--ring-file=-", "a", "b", "c"], bytes).unwrap();
    for bytes in forms.iter().flat_map(|form| saved_every_way(form)) {
        assert_eq!(answer(&bytes), answer(ring.as_bytes()));
    }
}

#[test]
fn a_key_list_gives_the_same_answers_however_it_was_saved() {
    let path = in_checkout("examples/ring.json");
    let lookup = ["lookup", "--ring-file", as_arg(&path)];
    let expected = cli(&[&lookup[..], &["a", "é b", " c "]].concat(), "");
    for bytes in saved_every_way("a\né b\n\n c \n") {
        assert_eq!(cli(&lookup, bytes), expected);
    }
    assert!(cli(&lookup, "k".repeat(65_536)).is_ok());
    assert!(
        cli(&lookup, format!("a\n{}", "k".repeat(65_537)))
            .unwrap_err()
            .contains("line 2: a key may have 65536 bytes")
    );
}

#[test]
fn a_bad_manifest_is_an_error_that_names_the_file_and_the_field() {
    let yaml = example("ring.yaml");
    let cases = [
        (
            "replicationFactor: 3",
            "replicationFator: 3",
            "spec.replicationFator: unknown field; expected one of algorithm,",
        ),
        (
            "replicationFactor: 3",
            "replicationFactor: 300",
            "spec.replicationFactor: must be from 1 to 9",
        ),
        (
            "replicationFactor: 3",
            "algorithm: balanced",
            "spec.algorithm: unknown variant `balanced`, expected one of `Balanced`",
        ),
        (
            "replicationFactor: 3",
            "topology: {polcy: RequireSpread}",
            "spec.topology.polcy: unknown field; expected one of keys, policy",
        ),
        (
            "replicationFactor: 3",
            "membership: {settleTime: soon}",
            "spec.membership.settleTime",
        ),
        (
            "replicationFactor: 3",
            "service: {name: cache}",
            "exactly one of service and members",
        ),
        ("replicationFactor: 3", "vnodes: 1\n  vnodes: 2", "vnodes"),
        (
            "name: cache-1",
            "nmae: cache-1",
            "spec.members[1].nmae: unknown field",
        ),
        (
            "name: cache-1",
            "name: cache-0",
            r#"spec.members[1].name: "cache-0" is a duplicate"#,
        ),
        (
            "name: cache-1",
            "name: cache-1, weight: 0",
            r#"spec.members[1].weight (of "cache-1"): must be a positive number"#,
        ),
        (
            "name: cache-1",
            "name: cache-1, weight: -2",
            "spec.members[1].weight",
        ),
        (
            "name: cache-1",
            "name: cache-1, weight: heavy",
            "spec.members[1].weight",
        ),
        ("name: cache-1", "name: cache-1, weight: .nan", "weight"),
        ("spec:", "spek:", "spek: unknown field"),
        (
            "v1alpha1",
            "v2",
            "apiVersion: must be hashring.dev/v1alpha1",
        ),
        ("HashRing", "Ring", "has no document with `kind: HashRing`"),
        ("zone: a}", "zone: a", "line"),
    ];
    for (good, bad, expected) in cases {
        let error = cli(&["build", "-f", "-"], yaml.replacen(good, bad, 1)).expect_err(bad);
        assert!(
            error.starts_with("error: standard input: ") && error.contains(expected),
            "{bad}: {error}"
        );
    }
    assert!(
        cli(&["build", "-f", "-"], b"kind: HashRing\n# caf\xe9\n")
            .unwrap_err()
            .contains("line 2 is not UTF-8")
    );
    assert!(
        cli(
            &["build", "-f", "-"],
            manifest("big", spec(2001, json!({}))).to_string()
        )
        .unwrap_err()
        .contains("1 to 2000 members")
    );
    assert!(
        cli(&["build", "-f", "-"], vec![b' '; 17 << 20])
            .unwrap_err()
            .contains("16 MiB")
    );

    let two = format!(
        "{yaml}---\n{}",
        yaml.replacen("name: cache", "name: other", 1)
    );
    assert!(
        cli(&["build", "-f", "-"], &two)
            .unwrap_err()
            .contains("cache, other; choose one with --name")
    );
    assert_eq!(
        cli(&["build", "-f", "-", "--name=cache"], &two),
        Ok(example("ring.json"))
    );
}

#[test]
fn the_wrong_kind_of_ring_file_is_told_apart_from_a_damaged_one() {
    let error = |text: &str| cli(&["lookup", "--ring-file=-", "k"], text).unwrap_err();
    let ring = example("ring.json");
    assert!(error(&ring[..ring.len() / 2]).contains("is not a usable ring.json: EOF"));
    assert!(
        error(&ring.replace(r#""formatVersion":1"#, r#""formatVersion":2"#))
            .contains("formatVersion 2 is not supported")
    );
    assert!(error(&example("ring.yaml")).contains("`hashring build -f` makes a ring of it"));
    assert!(error("").contains("neither a ring.json nor a ConfigMap"));

    let other = RingFile::build(spec(3, json!({"hash": "MD5"})));
    let refusal = cli(
        &["build", "-f-", "--from", as_arg(&other.path())],
        example("ring.yaml"),
    )
    .unwrap_err();
    assert!(
        refusal.contains("the previous ring uses algorithm Balanced with hash MD5"),
        "{refusal}"
    );
}
