//! Commands that the table lacks, or has with another arity, as the servers describe them.

use std::collections::HashMap;

use parking_lot::RwLock;

use super::keys::{BLOCKING, Begin, Extent, KeySpec, Keys, ONE_SERVER};
use super::parse::Command;
use super::scan::{contents, elements, text};
use super::spec::{Effect, Kind, Spec};
use super::table;

/// What is learnt is never freed, so that it can be used as the table is.
const MOST_LEARNT: usize = 4096;

/// By name. Members of different versions may each add one.
#[derive(Default)]
pub(super) struct Catalog(RwLock<HashMap<Vec<u8>, Vec<&'static Spec>>>);

impl Catalog {
    /// `Err` has the table's entry, if the command has one that does not take so many arguments.
    pub(super) fn find(&self, command: &Command) -> Result<&'static Spec, Option<&'static Spec>> {
        let listed = table::find(command.argument(0));
        let learnt = || {
            let name = command
                .argument(0)
                .get(..MOST_LEARNT)
                .unwrap_or(command.argument(0));
            let learnt = self.0.read();
            learnt
                .get(&name.to_ascii_lowercase())?
                .iter()
                .copied()
                .find(|it| it.takes(command.len()))
        };
        listed
            .filter(|it| it.takes(command.len()))
            .or_else(learnt)
            .ok_or(listed)
    }

    /// From the reply to `COMMAND INFO name`. `None` if the server has no such command.
    pub(super) fn learn(&self, name: &[u8], reply: &[u8]) -> Option<&'static Spec> {
        let (name, fields) = (name.to_ascii_lowercase(), list(list(reply).first()?));
        let arity = number(fields.get(1)?)?.try_into().ok()?;
        let mut learnt = self.0.write();
        if let Some(known) = learnt
            .get(&name)
            .and_then(|all| all.iter().find(|it| it.arity == arity))
        {
            return Some(known);
        }
        let spelling = String::from_utf8(text(fields.first()?)?.into()).ok();
        let spelling = spelling.filter(|it| {
            it.bytes().all(|byte| byte.is_ascii_graphic()) && learnt.len() < MOST_LEARNT
        })?;
        let spec = Box::leak(Box::new(Spec {
            name: spelling.leak(),
            arity,
            kind: kind_of(&fields),
        }));
        learnt.entry(name).or_default().push(spec);
        Some(spec)
    }
}

fn list(aggregate: &[u8]) -> Vec<&[u8]> {
    elements(contents(aggregate)).collect()
}

fn number(element: &[u8]) -> Option<i64> {
    str::from_utf8(element.strip_prefix(b":")?)
        .ok()?
        .trim_end()
        .parse()
        .ok()
}

/// A map's value. RESP2 has it as an array, with the same elements.
fn field<'a>(map: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut items = elements(contents(map));
    std::iter::from_fn(|| items.next().zip(items.next()))
        .find_map(|(key, value)| (text(key)? == name.as_bytes()).then_some(value))
}

fn has(set: Option<&[u8]>, word: &str) -> bool {
    elements(contents(set.unwrap_or_default())).any(|it| text(it) == Some(word.as_bytes()))
}

/// The fields are the name, arity, flags, first key, last key, step, categories, tips and key specs.
fn kind_of(fields: &[&[u8]]) -> Kind {
    let flagged = |flag| has(fields.get(2).copied(), flag);
    let specs = match fields.get(8).map(|specs| list(specs)) {
        Some(specs) if !specs.is_empty() => specs.into_iter().map(key_spec).collect(),
        _ if flagged("movablekeys") => None,
        _ => plain_keys(fields),
    };
    let effect = match flagged("readonly") {
        true => Effect::Read,
        false if has(fields.get(7).copied(), "nondeterministic_output") => Effect::RandomWrite,
        false => Effect::Write,
    };
    match specs {
        _ if flagged("blocking") => Kind::Unsupported(BLOCKING),
        _ if flagged("pubsub") || flagged("admin") => Kind::Unsupported(ONE_SERVER),
        None => Kind::Unsupported("the server cannot say which of its arguments are keys"),
        Some(specs) if specs.is_empty() => Kind::Unsupported(ONE_SERVER),
        Some(specs) => Kind::Keyed(Keys::Described(specs.leak()), effect, None),
    }
}

/// Before Redis 7, this was all.
fn plain_keys(fields: &[&[u8]]) -> Option<Vec<KeySpec>> {
    let [first, last, step] = [3, 4, 5].map(|index| number(fields.get(index)?));
    let (first, last) = (first?, last?);
    let spec = KeySpec {
        begin: Begin::Index(first.try_into().ok()?),
        extent: Extent::Range {
            last: if last < 0 {
                last
            } else {
                last.checked_sub(first)?
            },
            limit: 0,
        },
        step: step?.try_into().ok()?,
    };
    Some(Vec::from_iter((first > 0).then_some(spec)))
}

fn key_spec(map: &[u8]) -> Option<KeySpec> {
    let part = |name| {
        let part = field(map, name)?;
        Some((text(field(part, "type")?)?, field(part, "spec")?))
    };
    let signed = |spec, name| number(field(spec, name)?);
    let count = |spec, name| usize::try_from(signed(spec, name)?).ok();
    let begin = match part("begin_search")? {
        (b"index", spec) => Begin::Index(count(spec, "index")?),
        (b"keyword", spec) => Begin::Keyword(
            str::from_utf8(text(field(spec, "keyword")?)?).ok()?.into(),
            signed(spec, "startfrom")?,
        ),
        _ => return None,
    };
    let (kind, spec) = part("find_keys")?;
    let extent = match kind {
        b"range" => Extent::Range {
            last: signed(spec, "lastkey")?,
            limit: count(spec, "limit")?,
        },
        b"keynum" => Extent::Counted {
            count: count(spec, "keynumidx")?,
            first: count(spec, "firstkey")?,
        },
        _ => return None,
    };
    let step = count(spec, "keystep")?;
    (!has(field(map, "flags"), "incomplete")).then_some(KeySpec {
        begin,
        extent,
        step,
    })
}
