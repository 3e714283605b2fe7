//! The format is what its page says, and stays readable.

use std::path::Path;

use hashring_operator::ring::{Fence, Ring};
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

fn python_lookup(ring: &Path, keys: &[String]) -> String {
    let page = std::fs::read_to_string(in_checkout("docs/ring-format.md")).expect("the page");
    let (_, from_reader) = page.split_once("```python\n").expect("a reader");
    let (reader, _) = from_reader.split_once("```").expect("its end");
    try_run(
        python().args(["-c", reader]).arg(ring),
        keys.join("\n").as_bytes(),
    )
    .expect("answers")
}

#[test]
fn the_python_reader_on_the_format_page_agrees_with_lookup() {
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
        assert_eq!(
            python_lookup(&ring.path(), &keys),
            lookup(&ring.path(), &keys),
            "{spec}"
        );
        assert_eq!(format::sealed(ring.document()), ring.document());
    }
}

#[test]
fn documents_of_format_1_give_the_answers_that_they_always_gave() {
    let mut checked = 0;
    let folders = ["tests/golden/v1", "tests/golden/v1-holders"];
    for entry in folders
        .into_iter()
        .flat_map(|folder| std::fs::read_dir(in_checkout(folder)).unwrap())
    {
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
            assert_eq!(
                python_lookup(&answers.with_extension("json"), &keys),
                expected
            );
            checked += 1;
        }
    }
    assert_eq!(checked, 12);
}

#[test]
fn a_stored_fence_is_read_and_written_as_it_was() {
    let golden =
        |name: &str| std::fs::read(in_checkout("tests/golden/v1-holders").join(name)).unwrap();
    let fence: Fence = serde_json::from_slice(&golden("fence.json")).unwrap();
    let followed = fence.follow(&Ring::from_json(&golden("refill.json")).unwrap());
    assert_eq!(
        json!(followed),
        serde_json::from_slice::<Value>(&golden("fence.json")).unwrap()
    );
}
