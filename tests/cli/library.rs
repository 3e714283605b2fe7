//! The ring library, as another crate sees it.

use fastrand::Rng;
use hashring_operator::ring::{Error, Ring};
use serde_json::{Value, json};

use crate::commands::spec;
use crate::keys;
use crate::support::format::{rows, sealed};
use crate::support::rings::RingFile;

fn answers(ring: &Ring, keys: &[String]) -> Vec<(Vec<String>, usize)> {
    let answer = |key: &String| {
        let replicas = ring.lookup(key.as_bytes());
        (
            replicas
                .writers()
                .map(|member| member.name.clone())
                .collect(),
            replicas.write_quorum(),
        )
    };
    keys.iter().map(answer).collect()
}

fn documents() -> Vec<Value> {
    let algorithms = ["Balanced", "Classic", "Ketama", "Jump", "Rendezvous"];
    let files = algorithms
        .map(|algorithm| RingFile::build(spec(5, json!({"algorithm": algorithm, "vnodes": 4}))));
    let mut documents: Vec<Value> = files.iter().map(RingFile::document).collect();
    let transfer = |(range, row): (usize, Vec<usize>)| {
        (range, Some(row[0]), (0..5).find(|id| !row.contains(id)))
    };
    files[0].announce(
        rows(&documents[0])
            .into_iter()
            .enumerate()
            .step_by(3)
            .map(transfer),
    );
    documents.push(files[0].document());
    documents
}

/// Replaces or removes one value, anywhere in a document.
fn mutate(value: &mut Value, random: &mut Rng) {
    let strange = [
        json!(null),
        json!(0),
        json!(1),
        json!(2),
        json!(-1),
        json!(9),
        json!(65_535),
        json!(1e300),
        json!(u64::MAX),
        json!(""),
        json!("m1"),
        json!("Jump"),
        json!("Switched"),
        json!(true),
        json!([]),
        json!({}),
    ];
    let descend = random.u8(..8) > 0;
    match value {
        Value::Array(items) if !items.is_empty() => {
            let index = random.usize(..items.len());
            if descend {
                mutate(&mut items[index], random)
            } else {
                drop(items.swap_remove(index))
            }
        }
        Value::Object(fields) if !fields.is_empty() => {
            let key = random.choice(fields.keys()).expect("a field").clone();
            if descend {
                mutate(&mut fields[&key], random)
            } else {
                drop(fields.remove(&key))
            }
        }
        _ => *value = random.choice(strange).expect("a value"),
    }
}

#[test]
fn a_damaged_document_is_an_error_or_gives_the_same_answers() {
    let (mut random, keys) = (Rng::with_seed(3), keys(40));
    for document in documents() {
        let text = document.to_string().into_bytes();
        let expected = answers(&Ring::from_json(&text).unwrap(), &keys);
        assert!((0..text.len()).all(|length| Ring::from_json(&text[..length]).is_err()));

        let mut refused = 0;
        for round in 0..4000 {
            let mut damaged = text.clone();
            let at = random.usize(..text.len());
            match round % 4 {
                0 => damaged[at] = random.alphanumeric() as u8,
                1 => damaged[at] ^= 1 << random.u8(..8),
                2 => drop(damaged.remove(at)),
                _ => {
                    let mut document = document.clone();
                    mutate(&mut document, &mut random);
                    damaged = document.to_string().into_bytes();
                }
            }
            match Ring::from_json(&damaged) {
                Ok(ring) => assert_eq!(
                    answers(&ring, &keys),
                    expected,
                    "{}",
                    String::from_utf8_lossy(&damaged)
                ),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 2000);
    }
}

#[test]
fn an_inconsistent_document_is_refused_even_with_a_right_checksum() {
    let document = documents().pop().unwrap();
    let held = rows(&document)[0].clone();
    let cases = [
        ("/members/1/name", json!("m0"), "listed twice"),
        ("/members/1/weight", json!(0.0), "members[1].weight"),
        (
            "/members",
            json!(document["members"].as_array().unwrap()[..4]),
            "names member 4 of 4",
        ),
        ("/replicationFactor", json!(0), "replicationFactor"),
        ("/algorithm", json!("Jump"), "table: must be present"),
        ("/hash", json!("CRC16"), "hash: CRC16"),
        (
            "/handoff/transfers/0",
            json!([0, held[0], held[1]]),
            "contradicts the table",
        ),
        (
            "/handoff/transfers/0",
            json!([0, held[0], 77]),
            "contradicts the table",
        ),
        ("/handoff/transfers", json!([[9999, 0, 1]]), "no range 9999"),
        ("/handoff/phase", json!("Copying"), "handoff.id"),
    ];
    for (pointer, value, expected) in cases {
        let mut document = document.clone();
        *document.pointer_mut(pointer).unwrap() = value;
        let error = Ring::from_json(sealed(document).to_string().as_bytes())
            .unwrap_err()
            .to_string();
        assert!(error.contains(expected), "{pointer}: {error}");
    }
}

#[test]
fn unknown_fields_are_ignored_and_an_unknown_version_is_refused() {
    let mut document = documents().remove(0);
    let expected = answers(
        &Ring::from_json(document.to_string().as_bytes()).unwrap(),
        &keys(20),
    );
    for place in ["", "/members/0", "/table"] {
        document.pointer_mut(place).unwrap()["future"] = json!({"any": ["thing"]});
    }
    assert_eq!(
        answers(
            &Ring::from_json(document.to_string().as_bytes()).unwrap(),
            &keys(20)
        ),
        expected
    );
    assert!(matches!(
        Ring::from_json(br#"{"members": 7, "formatVersion": 2}"#),
        Err(Error::UnsupportedVersion(2))
    ));
}

#[test]
fn a_lookup_allocates_nothing() {
    let keys = keys(100);
    for document in documents()
        .into_iter()
        .filter(|document| document["algorithm"] != "Rendezvous")
    {
        let ring = Ring::from_json(document.to_string().as_bytes()).unwrap();
        let mut found = 0;
        let allocations = allocation_counter::measure(|| {
            found = keys
                .iter()
                .map(|key| ring.lookup(key.as_bytes()).iter().count())
                .sum()
        });
        assert_eq!(
            (found, allocations.count_total),
            (300, 0),
            "{}",
            document["algorithm"]
        );
    }
}
