use fastrand::Rng;
use serde_json::{Value, json};

use super::*;
use crate::placement::tests::{members, place, scheme};
use crate::report::Copies;
use crate::ring::{Ring, Table, majority};

fn emptied(document: Document, members: impl IntoIterator<Item = MemberId>) -> Document {
    (members.into_iter()).fold(document, |it, id| next(it, Event::Emptied(id), ""))
}

fn refilling(document: Document) -> Document {
    let refills = holders::refills(&document, |_| true);
    next(document, Event::Planned(refills), "")
}

/// The document as a reader sees it that ignores the field `missing`.
fn as_first_released(document: &Document) -> Ring {
    let mut json: Value = serde_json::from_str(&document.to_json()).unwrap();
    json.as_object_mut().unwrap().remove("missing");
    Ring::from_json(json.to_string().as_bytes()).unwrap()
}

#[test]
fn a_reader_that_knows_no_missing_copies_misses_no_write_and_releases_nothing_owned() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let replicas = random.u8(2..=5);
        let ring = place(&scheme(replicas, 4), &members(7, 3), None);
        let lost = std::iter::repeat_with(|| random.u16(..7)).take(1 + seed as usize % 4);
        let document = refilling(emptied(ring.document().clone(), lost));
        let new = Ring::from_json(document.to_json().as_bytes()).unwrap();
        assert_eq!(*new.document(), document);

        let old = as_first_released(&document);
        for (range, span) in new.spans().unwrap().enumerate() {
            let (theirs, ours) = (old.at(span.first), new.at(span.first));
            assert_eq!(ours.quorum(), majority(replicas.into()));
            assert!(ours.ids().iter().all(|&id| !document.is_missing(range, id)));
            let refilled = document.transfer_of(range).and_then(|it| it.to);
            assert!(refilled.is_none_or(|id| !theirs.ids().contains(&id)));
            assert!(
                span.replicas
                    .iter()
                    .all(|&id| theirs.parties().any(|it| it == id))
            );
            for (reader, writer) in [(theirs, ours), (ours, theirs)] {
                assert!(reader.quorum() + writer.write_quorum() > replicas.into());
            }
        }
    }
}

#[test]
fn a_refill_too_large_for_the_config_map_goes_in_steps_and_the_member_is_never_read_early() {
    let ring = place(&scheme(3, 65_536), &members(3, 3), None);
    let mut document = emptied(ring.document().clone(), [1]);
    let mut steps = 0;
    while !document.missing.is_empty() {
        document = next(refilling(document), Event::RoutersMovedOn, "id");
        let json = document.to_json();
        assert!(json.len() < crate::placement::CONFIG_MAP_BYTES);
        let read = Ring::from_json(json.as_bytes()).unwrap();
        assert_eq!(
            Copies::of(&read).quorum,
            document.missing.len() as f64 / 65_536.0
        );
        (document, steps) = (next(document, Event::Fetched, ""), steps + 1);
    }
    assert_eq!((steps, &document), (2, ring.document()));
}

#[test]
fn damage_to_the_missing_copies_is_an_error() {
    let ring = place(&scheme(3, 4), &members(4, 3), None);
    let document = refilling(emptied(ring.document().clone(), [0, 1]));
    let good: Value = serde_json::from_str(&document.to_json()).unwrap();
    let (digits, bits) = (
        good["missing"]["refills"].as_str().unwrap(),
        &good["missing"]["bits"],
    );
    for missing in [
        json!({"refills": &digits[1..], "bits": bits}),
        json!({"refills": "9".repeat(digits.len())}),
        json!({"refills": " ".repeat(digits.len())}),
        json!({"bits": "AAAA"}),
        json!({"bits": "//////////8="}),
        json!({"bits": "?"}),
    ] {
        let mut json = good.clone();
        json["missing"] = missing;
        let error = Ring::from_json(json.to_string().as_bytes()).unwrap_err();
        assert!(error.to_string().starts_with("missing."), "{error}");
    }
}

#[test]
fn a_fenced_ring_has_those_who_stay_fetch_whenever_a_copy_is_dropped() {
    let mut table = Table::new(2, 3);
    (0..2).for_each(|range| table.set_row(range, &[0, 1, 2]));
    let ring = place(&scheme(3, 1), &members(3, 3), None);
    for (fencing, fetchers) in [(None, 0), (Some(crate::ring::Fencing::Required), 2)] {
        let document = Document {
            fencing,
            table: Some(table.clone()),
            ..ring.document().clone()
        };
        let document = next(
            document,
            Event::Planned(vec![(0, Some(2), None).into()]),
            "",
        );
        assert_eq!(document.fetchers().len(), fetchers);
    }
}
