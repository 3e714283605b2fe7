use serde_json::{Value, json};

use crate::support::rings::{RingFile, members};
use crate::{as_arg, cli, keys};

pub fn spec(count: usize, overrides: Value) -> Value {
    let mut spec = json!({"replicationFactor": 3, "members": members((0..count).map(|index| format!("h{index}:1")), 3)});
    spec.as_object_mut()
        .expect("an object")
        .extend(overrides.as_object().expect("an object").clone());
    spec
}

fn json_of(args: &[&str]) -> Value {
    serde_json::from_str(&cli(&[args, &["-o", "json"]].concat(), "").expect("the command succeeds"))
        .expect("JSON")
}

#[test]
fn ranges_cover_every_position_once_and_agree_with_lookup() {
    let cases = [
        (json!({}), 0, i128::from(u64::MAX)),
        (json!({"algorithm": "RedisSlots"}), 0, 16_383),
        (json!({"algorithm": "Ketama"}), 0, u32::MAX.into()),
        (
            json!({"algorithm": "Classic", "hash": "CRC32"}),
            0,
            u32::MAX.into(),
        ),
        (
            json!({"hash": "CassandraMurmur3"}),
            i64::MIN.into(),
            i64::MAX.into(),
        ),
    ];
    for (overrides, lowest, highest) in cases {
        let ring = RingFile::build(spec(7, overrides));
        let path = ring.path();
        let listing = cli(&["ranges", "--ring-file", as_arg(&path)], "").unwrap();
        let parse = |line| {
            let fields: Vec<&str> = str::split(line, '\t').collect();
            (
                fields[0].parse::<i128>().unwrap(),
                fields[1].parse::<i128>().unwrap(),
                fields[2..].to_vec(),
            )
        };
        let ranges: Vec<_> = listing.lines().map(parse).collect();
        assert_eq!((ranges[0].0, ranges[ranges.len() - 1].1), (lowest, highest));
        assert!(ranges.windows(2).all(|pair| pair[0].1 + 1 == pair[1].0));

        for line in cli(
            &["lookup", "--ring-file", as_arg(&path), "-o", "json"],
            keys(200).join("\n"),
        )
        .unwrap()
        .lines()
        {
            let answer: Value = serde_json::from_str(line).unwrap();
            let position: i128 = answer["position"].as_str().unwrap().parse().unwrap();
            let names: Vec<&str> = answer["replicas"]
                .as_array()
                .unwrap()
                .iter()
                .map(|replica| replica["name"].as_str().unwrap())
                .collect();
            assert_eq!(
                ranges.iter().find(|range| range.1 >= position).unwrap().2,
                names
            );
        }
        let own = json_of(&["ranges", "--ring-file", as_arg(&path), "--member=m2"]);
        assert_eq!(
            own["ranges"].as_array().unwrap().len(),
            ranges
                .iter()
                .filter(|range| range.2.contains(&"m2"))
                .count()
        );
    }
    let jump = RingFile::build(spec(3, json!({"algorithm": "Jump"})));
    assert!(
        cli(&["ranges", "--ring-file", as_arg(&jump.path())], "")
            .unwrap_err()
            .contains("no ranges")
    );
}

#[test]
fn diff_tells_what_moves_from_whom_to_whom() {
    let (old, new) = (
        RingFile::build(spec(3, json!({}))),
        RingFile::build(spec(3, json!({}))),
    );
    let paths = [old.path(), new.path()];
    let args = ["diff", as_arg(&paths[0]), as_arg(&paths[1])];
    assert_eq!(json_of(&args)["copiesMoved"], 0.0);

    new.rebuild(spec(4, json!({})));
    let diff = json_of(&args);
    assert_eq!(
        diff["flows"],
        json!([{"from": "m0", "to": "m3", "share": 0.166_666_667}])
    );
    assert_eq!(
        (
            &diff["leastCopies"],
            &diff["primariesMoved"],
            &diff["exact"]
        ),
        (&json!(0.166_666_667), &json!(0.25), &json!(true))
    );
    assert!(
        cli(&args, "")
            .unwrap()
            .contains("Copies      16.7% move; the least possible is 16.7%")
    );

    let other = RingFile::build(spec(6, json!({"algorithm": "Ketama"})));
    assert_eq!(
        json_of(&["diff", args[1], as_arg(&other.path())])["exact"],
        false
    );
}

#[test]
fn compare_shows_balanced_at_the_bound_and_modulo_far_from_it() {
    let rows = json_of(&["compare", "--members=12", "--zones=3"]);
    let of = |algorithm: &str, field: &str| {
        rows.as_array()
            .unwrap()
            .iter()
            .find(|row| row["algorithm"] == algorithm)
            .unwrap()[field]
            .as_f64()
            .unwrap()
    };
    assert_eq!(rows.as_array().unwrap().len(), 10);
    assert_eq!(
        (of("Balanced", "imbalance"), of("Balanced", "copiesMoved")),
        (0.0, of("Balanced", "leastCopies"))
    );
    assert!(of("Classic", "imbalance") > 0.03);
    assert!((of("hash % N", "primariesMoved") - 12.0 / 13.0).abs() < 1e-6);
    assert!(
        cli(&["compare", "--members=1", "--zones=5"], "")
            .unwrap()
            .contains("hash % N")
    );
}

#[test]
fn every_command_has_an_example_and_shells_get_completions() {
    let help = cli(&["--help"], "").unwrap();
    let listing = help
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines()
        .take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listing
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert_eq!(commands.len(), 15);
    for command in commands {
        assert!(
            cli(&[command, "--help"], "").unwrap().contains("Example"),
            "{command}"
        );
    }
    let script = cli(&["completions", "bash"], "").unwrap()
        + r#"COMP_WORDS=(hashring dr); COMP_CWORD=1; _hashring hashring dr hashring; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        crate::support::process::try_run(
            &mut std::process::Command::new("bash"),
            script.as_bytes()
        )
        .unwrap(),
        "drain\n"
    );
}

#[test]
fn a_name_that_is_not_an_objects_name_never_reaches_a_request() {
    for args in [
        &["lookup", "../secrets/x", "k"][..],
        &["history", "a?b"],
        &["drain", "ring", "a/b"],
        &["sidecar", "--ring=a/b"],
        &["ranges", "ring", "-n", "a/b"],
    ] {
        assert!(
            cli(args, "")
                .unwrap_err()
                .contains("is not a Kubernetes name"),
            "{args:?}"
        );
    }
}
