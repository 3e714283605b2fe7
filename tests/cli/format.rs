//! The format is what its page says, and stays readable.

use serde_json::{Value, json};

use crate::support::format;
use crate::support::process::try_run;
use crate::support::rings::RingFile;
use crate::support::tools::{in_checkout, python};
use crate::{keys, lookup};

fn members(count: usize, weighted: bool) -> Vec<Value> {
    let member = |index: usize| {
        json!({
            "name": format!("10.0.1.{index}:11211"),
            "zone": format!("z{}", index % 5 % 3),
            "weight": if weighted { [1.0, 2.5, 3.0, 1.0][index % 4] } else { 1.0 },
            "topology": {"region": format!("r{}", index % 5 % 3 / 2), "rack": format!("k{}", index % 2)},
        })
    };
    (0..count).map(member).collect()
}

#[test]
fn the_python_reader_on_the_format_page_agrees_with_lookup() {
    let page = std::fs::read_to_string(in_checkout("docs/ring-format.md")).unwrap();
    let reader = page
        .split("```python\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();

    let mut specs = vec![
        json!({"algorithm": "RedisSlots"}),
        json!({"hashTag": "{}"}),
        json!({"algorithm": "Classic", "classic": {"label": "{index}#{member}"}}),
    ];
    for hash in [
        "XXH3",
        "MD5",
        "SHA1",
        "CRC32",
        "Murmur3",
        "CassandraMurmur3",
        "TwemproxyFNV1a",
    ] {
        specs.extend(
            ["Balanced", "Classic", "Jump", "Rendezvous"]
                .map(|algorithm| json!({"algorithm": algorithm, "hash": hash})),
        );
    }
    specs.extend(
        ["Libketama", "Twemproxy", "Spymemcached", "Nginx"]
            .map(|dialect| json!({"algorithm": "Ketama", "ketama": {"dialect": dialect}})),
    );
    let keys = keys(80);
    for (index, mut spec) in specs.into_iter().enumerate() {
        spec["members"] = members(11, spec["algorithm"] != "Jump").into();
        spec["replicationFactor"] = [3, 1, 5, 2, 7][index % 5].into();
        spec["vnodes"] = 20.into();
        if index % 3 == 0 {
            spec["topology"] = json!({"keys": ["region", "topology.kubernetes.io/zone", "rack"]});
        }
        let ring = RingFile::build(spec.clone());
        let answers = try_run(
            python().args(["-c", reader]).arg(ring.path()),
            keys.join("\n").as_bytes(),
        );
        assert_eq!(answers.unwrap(), lookup(&ring.path(), &keys), "{spec}");
        assert_eq!(format::sealed(ring.document()), ring.document());
    }
}

#[test]
fn documents_of_format_1_give_the_answers_that_they_always_gave() {
    let mut checked = 0;
    for entry in std::fs::read_dir(in_checkout("tests/golden/v1")).unwrap() {
        let answers = entry.unwrap().path();
        if answers
            .extension()
            .is_some_and(|extension| extension == "tsv")
        {
            let expected = std::fs::read_to_string(&answers).unwrap();
            let keys: Vec<String> = expected
                .lines()
                .map(|line| line.split('\t').next().unwrap().into())
                .collect();
            assert_eq!(
                lookup(&answers.with_extension("json"), &keys),
                expected,
                "{answers:?}"
            );
            checked += 1;
        }
    }
    assert_eq!(checked, 11);
}
