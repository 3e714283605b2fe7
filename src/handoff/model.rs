//! Model checking of the protocol, with the real transitions, evidence, quorums, duties and fences.
//!
//! One range passes from a member to a joiner. One router writes a key and another reads it, each
//! by any ring that was ever published, and each member answers at a time of its own. Meanwhile the
//! operator restarts, a disk is lost and the target changes.

use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};

use parking_lot::Mutex;
use stateright::{Checker, HasDiscoveries, Model, Property, UniformChooser};

use super::{Duties, Event, Evidence, State, holders, next};
use crate::ring::{
    Algorithm, Dialect, Document, Fence, Fencing, Member, MemberId, Refused, Ring, Scheme, Table,
    Transfer,
};

const NAMES: [&str; 4] = ["a", "b", "c", "joiner"];
const JOINER: MemberId = 3;
/// It falls in the first of the ring's two ranges.
const KEY: &[u8] = b"user:1";
const MOST_RINGS: usize = 20;

const PROMISE: &str = "a quorum read sees an acknowledged write";
const ONE_READER: &str = "no two members serve the reads of a sole replica";
const CAN_END: &str = "the handoff can end";

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Acknowledged,
    /// A router lags by more than `interval`.
    AcknowledgedWithLateRouter,
    Fenced,
    /// Members confirm fences, and check none.
    FencedWithoutCheck,
}

struct Handover {
    protocol: Protocol,
    replicas: u8,
    /// How many of the three faults may happen in one run.
    faults: u32,
    rings: Memo<String, Ring>,
    fences: Memo<Fence, Fence>,
    followed: Memo<(Shared<Fence>, Shared<Ring>), Fence>,
    decided: Memo<(Shared<Ring>, Known), Ring>,
}

type Memo<K, V> = Mutex<HashMap<K, Shared<V>>>;

/// A value that is kept once, so that its address stands for it.
struct Shared<T: 'static>(&'static T);

impl<T> Copy for Shared<T> {}
impl<T> Eq for Shared<T> {}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> PartialEq for Shared<T> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl<T> Hash for Shared<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        std::ptr::hash(self.0, hasher);
    }
}

/// Members, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Set(u8);

impl Set {
    fn of(ids: impl IntoIterator<Item = MemberId>) -> Self {
        ids.into_iter().fold(Self::default(), Self::with)
    }

    fn with(self, id: MemberId) -> Self {
        Self(self.0 | 1 << id)
    }

    fn without(self, id: MemberId) -> Self {
        Self(self.0 & !(1 << id))
    }

    fn has(self, id: MemberId) -> bool {
        self.0 >> id & 1 == 1
    }

    fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    fn ids(self) -> impl Iterator<Item = MemberId> {
        (0..=JOINER).filter(move |&id| self.has(id))
    }
}

/// What the operator can see.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Known {
    target: Set,
    interval_passed: bool,
    fenced: Set,
    fetched: Set,
    /// Those whose second disk it has heard of.
    new_disks: Set,
}

#[derive(Clone, PartialEq, Hash)]
struct World {
    /// All that were published, each with the members that have answered a read by it without the
    /// acknowledged write. That is every read that could be in flight, at once.
    rings: Vec<(Shared<Ring>, Set)>,
    /// The first ring that routers can still be using.
    oldest: usize,
    known: Known,
    fences: [Shared<Fence>; 4],
    has_write: Set,
    /// The sources that the receiver has copied from.
    copied: Set,
    write: Write,
    /// The member whose disk was lost, and the first ring that has its new address.
    lost: Option<(MemberId, usize)>,
    faults: u8,
}

#[derive(Clone, Copy, PartialEq, Hash)]
enum Write {
    Unsent,
    Sent { ring: usize, acknowledged: Set },
    Acknowledged,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Decide,
    IntervalPasses,
    Follow {
        member: MemberId,
        ring: usize,
    },
    Copy {
        from: MemberId,
    },
    Write {
        ring: usize,
        to: MemberId,
        answered_by: MemberId,
    },
    Restart,
    LoseDisk(MemberId),
    Retarget(Set),
}

impl Action {
    fn fault(self) -> Option<u8> {
        match self {
            Self::Restart => Some(1),
            Self::LoseDisk(_) => Some(2),
            Self::Retarget(_) => Some(4),
            _ => None,
        }
    }
}

impl World {
    fn newest(&self) -> &'static Ring {
        self.rings[self.rings.len() - 1].0.0
    }

    fn publish(&mut self, ring: Shared<Ring>) {
        let id = |ring: &Ring| ring.document().handoff.clone().map(|handoff| handoff.id);
        if id(self.newest()) != id(ring.0) {
            (self.known.fetched, self.copied) = Default::default();
        }
        (self.known.fenced, self.known.interval_passed) = Default::default();
        self.rings.push((ring, Set::default()));
    }

    fn is_settled(&self) -> bool {
        let document = self.newest().document();
        State::of(document) == State::Idle
            && document.missing.is_empty()
            && Set::of(document.owners(0).iter().copied()) == self.known.target
    }
}

impl Handover {
    fn new(protocol: Protocol, replicas: u8, faults: u32) -> Self {
        Self {
            protocol,
            replicas,
            faults,
            rings: Mutex::default(),
            fences: Mutex::default(),
            followed: Mutex::default(),
            decided: Mutex::default(),
        }
    }

    fn is_fenced(&self) -> bool {
        matches!(
            self.protocol,
            Protocol::Fenced | Protocol::FencedWithoutCheck
        )
    }

    /// Through `ring.json`, which is all that outlasts a pass of the operator.
    fn ring(&self, document: &Document) -> Shared<Ring> {
        let read = |json: &String| Box::new(Ring::from_json(json.as_bytes()).unwrap());
        let mut rings = self.rings.lock();
        *(rings.entry(document.to_json())).or_insert_with_key(|json| Shared(Box::leak(read(json))))
    }

    fn fence(&self, fence: Fence) -> Shared<Fence> {
        let mut fences = self.fences.lock();
        *(fences.entry(fence))
            .or_insert_with_key(|fence| Shared(Box::leak(Box::new(fence.clone()))))
    }

    fn follow(&self, fence: Shared<Fence>, ring: Shared<Ring>) -> Shared<Fence> {
        let mut followed = self.followed.lock();
        *(followed.entry((fence, ring))).or_insert_with(|| self.fence(fence.0.follow(ring.0)))
    }

    fn decide(&self, ring: Shared<Ring>, known: Known) -> Shared<Ring> {
        let mut decided = self.decided.lock();
        *decided.entry((ring, known)).or_insert_with(|| {
            let (before, mut after) = (ring.0.document(), pass(ring.0.document(), known));
            after.epoch = before
                .epoch
                .map(|epoch| epoch + u64::from(after != *before));
            self.ring(&after)
        })
    }

    /// The members that could get a request for `member`. Only a fence copes with reused addresses.
    fn answerers(&self, world: &World, ring: usize, member: MemberId) -> Set {
        match world.lost {
            _ if self.protocol == Protocol::Fenced => Set(0b1111),
            Some((lost, since)) if !self.is_fenced() && lost == member && ring < since => Set(0),
            _ => Set::default().with(member),
        }
    }

    fn serves_reads(
        &self,
        world: &World,
        ring: usize,
        member: MemberId,
    ) -> impl Iterator<Item = MemberId> {
        let (name, by) = (NAMES[usize::from(member)], world.rings[ring].0.0);
        self.answerers(world, ring, member)
            .ids()
            .filter(move |&id| {
                let check = world.fences[usize::from(id)]
                    .0
                    .check_read(by, KEY, by.epoch(), name);
                self.protocol == Protocol::FencedWithoutCheck || check.is_ok()
            })
    }

    /// Whether so many members refuse a ring for good that it can form no quorum, though those in
    /// `answered` have. Forgetting such requests is what keeps the search small.
    fn is_shut_out(
        &self,
        world: &World,
        ring: usize,
        members: Set,
        answered: Set,
        quorum: usize,
    ) -> bool {
        let by = world.rings[ring].0.0;
        let may_answer = |&id: &MemberId| {
            let is_new = world
                .lost
                .is_some_and(|(lost, since)| lost == id && ring < since);
            let check = world.fences[usize::from(id)].0.check_write(
                by,
                KEY,
                by.epoch(),
                NAMES[usize::from(id)],
            );
            answered.has(id) || !(is_new || check == Err(Refused::Stale))
        };
        ring < world.oldest
            || (self.protocol == Protocol::Fenced
                && members.ids().filter(may_answer).count() < quorum)
    }

    fn note_reads(&self, world: &mut World) {
        for ring in 0..world.rings.len() {
            let (by, mut missed) = world.rings[ring];
            let replicas = by.0.lookup(KEY);
            for &member in replicas.ids() {
                if (self.serves_reads(world, ring, member)).any(|id| !world.has_write.has(id)) {
                    missed = missed.with(member);
                }
            }
            let members = Set::of(replicas.ids().iter().copied());
            let is_over = self.is_shut_out(world, ring, members, missed, replicas.quorum());
            world.rings[ring].1 = if is_over { Set(0) } else { missed };
        }
    }

    /// What `is_shut_out` rests on: no ring that was refused as stale, or is older than the disk,
    /// is accepted later.
    fn assert_stays_shut(&self, world: &World, member: MemberId, followed: &Fence) {
        for (index, (ring, _)) in world.rings.iter().enumerate().filter(|_| self.is_fenced()) {
            let check = |fence: &Fence| {
                fence.check_write(ring.0, KEY, ring.0.epoch(), NAMES[usize::from(member)])
            };
            let is_new = world
                .lost
                .is_some_and(|(lost, since)| lost == member && index < since);
            let was_shut =
                is_new || check(world.fences[usize::from(member)].0) == Err(Refused::Stale);
            assert!(!was_shut || check(followed).is_err());
        }
    }

    fn take(&self, mut world: World, action: Action) -> Option<World> {
        let (last, newest) = (world.rings.len() - 1, world.newest());
        let checked = |check: Result<(), _>| {
            (self.protocol == Protocol::FencedWithoutCheck || check.is_ok()).then_some(())
        };
        world.faults |= action.fault().unwrap_or(0);
        match action {
            Action::Decide => {
                let ring = self.decide(Shared(newest), world.known);
                (ring != Shared(newest)).then(|| world.publish(ring))?;
            }
            Action::IntervalPasses => {
                world.known.interval_passed = true;
                if self.protocol == Protocol::Acknowledged {
                    world.oldest = last;
                }
            }
            Action::Follow { member, ring } => {
                let (fence, by) = (world.fences[usize::from(member)], world.rings[ring].0);
                let followed = self.follow(fence, by);
                let releases = || Duties::of(by.0, member).release.iter().any(|it| it.0 == 0);
                // Without fences, all that following a ring does is delete.
                if !self.is_fenced() {
                    (world.has_write.has(member) && releases()).then_some(())?;
                } else if followed == fence {
                    return None;
                } else {
                    self.assert_stays_shut(&world, member, followed.0);
                    world.fences[usize::from(member)] = followed;
                }
                if followed.0.confirmation().is_some() && ring == last {
                    world.known.fenced = world.known.fenced.with(member);
                    if world.lost.is_some_and(|(lost, _)| lost == member) {
                        world.known.new_disks = world.known.new_disks.with(member);
                    }
                }
                if world.has_write.has(member) && releases() {
                    world.has_write = world.has_write.without(member);
                }
            }
            Action::Copy { from } => {
                let receiver = newest.document().fetchers().pop_first()?;
                let own = world.fences[usize::from(receiver)];
                (!self.is_fenced() || self.follow(own, Shared(newest)) == own).then_some(())?;
                let fetch = Duties::of(newest, receiver).fetch.pop()?;
                (fetch.sources.contains(&from) && !world.copied.has(from)).then_some(())?;
                let source = world.fences[usize::from(from)].0;
                checked(source.check_copy(0, newest.epoch(), NAMES[usize::from(from)]))?;
                if world.has_write.has(from) {
                    world.has_write = world.has_write.with(receiver);
                }
                world.copied = world.copied.with(from);
                if fetch.from == Some(from) || world.copied.len() >= fetch.quorum {
                    (world.known.fetched, world.copied) =
                        (Set::default().with(receiver), Set(0b1111));
                }
            }
            Action::Write {
                ring,
                to,
                answered_by,
            } => {
                let (by, fence) = (
                    world.rings[ring].0.0,
                    world.fences[usize::from(answered_by)].0,
                );
                checked(fence.check_write(by, KEY, by.epoch(), NAMES[usize::from(to)]))?;
                world.has_write = world.has_write.with(answered_by);
                let acknowledged = match world.write {
                    Write::Sent { acknowledged, .. } => acknowledged.with(to),
                    _ => Set::default().with(to),
                };
                world.write = match acknowledged.len() >= by.lookup(KEY).write_quorum() {
                    true => Write::Acknowledged,
                    false => Write::Sent { ring, acknowledged },
                };
            }
            // At its worst: the timers are lost, and the ConfigMap has to be restored.
            Action::Restart => {
                let epoch = newest.epoch().map(|epoch| epoch + 1);
                world.publish(self.ring(&Document {
                    epoch,
                    ..newest.document().clone()
                }));
            }
            Action::LoseDisk(member) => {
                if self.is_fenced() {
                    let fence = Fence::new(NAMES[usize::from(member)], "2");
                    world.fences[usize::from(member)] = self.fence(fence);
                }
                (world.has_write, world.lost) =
                    (world.has_write.without(member), Some((member, last + 1)));
                if newest.document().fetchers().contains(&member) {
                    world.copied = Set::default();
                }
                // Without fences the new claim tells the operator, before any router has the address.
                if !self.is_fenced() {
                    world.known.new_disks = world.known.new_disks.with(member);
                    world.publish(self.decide(Shared(newest), world.known));
                }
            }
            Action::Retarget(target) => world.known.target = target,
        }
        if world.write == Write::Acknowledged {
            self.note_reads(&mut world);
        }
        Some(world)
    }

    /// What the operator and the members do by themselves. None of it can be undone or repeated.
    fn progress(&self, world: &World, actions: &mut Vec<Action>) {
        actions.push(Action::Decide);
        if !self.is_fenced() && !world.known.interval_passed {
            actions.push(Action::IntervalPasses);
        }
        let ring = world.rings.len() - 1;
        for member in 0..=JOINER {
            actions.extend([
                Action::Follow { member, ring },
                Action::Copy { from: member },
            ]);
        }
    }
}

/// One pass of the operator, in the order of its stages.
fn pass(before: &Document, known: Known) -> Document {
    let (mut document, id) = (before.clone(), format!("{:?}", before.epoch));
    for member in known.new_disks.ids() {
        if document.members[usize::from(member)]
            .storage
            .replace("2".into())
            .as_deref()
            != Some("2")
        {
            document = next(document, Event::Emptied(member), &id);
        }
    }
    let is_wanted = |it: &Transfer| {
        it.is_refill()
            || it.to.is_some_and(|to| known.target.has(to))
                && it.from.is_some_and(|from| !known.target.has(from))
    };
    let evidence = Evidence {
        outdated: !document.transfers().iter().all(is_wanted),
        interval_passed: known.interval_passed,
        fenced: known.fenced.ids().collect(),
        fetched: known.fetched.ids().collect(),
    };
    if let Ok(event) = evidence.event(&document) {
        document = next(document, event, &id);
    }
    let mut step = holders::refills(&document, |_| true);
    let owners: BTreeSet<MemberId> = document.owners(0).iter().copied().collect();
    let from = owners.iter().copied().find(|&id| !known.target.has(id));
    let to = known.target.ids().find(|id| !owners.contains(id));
    if step.is_empty() && to.is_some() {
        step.push(Transfer { range: 0, from, to });
    }
    match step.is_empty() {
        true => document,
        false => next(document, Event::Planned(step), &id),
    }
}

impl Model for Handover {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        let owners: Vec<MemberId> = (0..self.replicas.into()).collect();
        let mut table = Table::new(2, owners.len());
        table.set_row(0, &owners);
        table.set_row(1, &[JOINER + 1]);
        let member = |name| Member {
            storage: Some("1".into()),
            ..Member::new(name, "")
        };
        let ring = self.ring(&Document {
            epoch: Some(1),
            fencing: self.is_fenced().then_some(Fencing::Required),
            members: NAMES.into_iter().chain(["other"]).map(member).collect(),
            table: Some(table),
            ..Document::empty("ring", Scheme::new(Algorithm::Balanced, Dialect::default()))
        });
        assert_eq!(ring.0.lookup(KEY).ids(), owners);
        vec![World {
            rings: vec![(ring, Set::default())],
            oldest: 0,
            known: Known {
                target: Set((1 << self.replicas) - 1).without(0).with(JOINER),
                interval_passed: false,
                fenced: Set::default(),
                fetched: Set::default(),
                new_disks: Set::default(),
            },
            fences: NAMES.map(|name| self.fence(Fence::new(name, "1").follow(ring.0))),
            has_write: Set::default(),
            copied: Set::default(),
            write: Write::Unsent,
            lost: None,
            faults: 0,
        }]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        self.progress(world, actions);
        // A new disk's sidecar may start with any old ring.
        if let Some((member, _)) = world.lost.filter(|_| self.is_fenced()) {
            actions.extend((0..world.rings.len() - 1).map(|ring| Action::Follow { member, ring }));
        }
        let (rings, acknowledged) = match world.write {
            Write::Unsent => (world.oldest..world.rings.len(), Set::default()),
            Write::Sent { ring, acknowledged } => (ring..ring + 1, acknowledged),
            Write::Acknowledged => (0..0, Set::default()),
        };
        for ring in rings {
            let replicas = world.rings[ring].0.0.lookup(KEY);
            for to in replicas.writer_ids().filter(|&to| !acknowledged.has(to)) {
                let answerers = self.answerers(world, ring, to).ids();
                actions.extend(answerers.map(|answered_by| Action::Write {
                    ring,
                    to,
                    answered_by,
                }));
            }
        }

        let first = Set((1 << self.replicas) - 1);
        let targets = [
            first,
            first
                .without(MemberId::from(self.replicas) - 1)
                .with(JOINER),
        ];
        // Losing a sole replica is outside the promise.
        let disks = first.with(JOINER).ids().filter(|_| self.replicas > 1);
        let faults = (disks.map(Action::LoseDisk))
            .chain(targets.map(Action::Retarget))
            .chain([Action::Restart]);
        let may_happen = |action: &Action| {
            world.faults.count_ones() < self.faults
                && action.fault().is_some_and(|it| world.faults & it == 0)
        };
        actions.extend(faults.filter(may_happen));
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        self.take(world.clone(), action)
    }

    /// A write that can never be acknowledged promises nothing.
    fn within_boundary(&self, world: &World) -> bool {
        let Write::Sent { ring, acknowledged } = world.write else {
            return true;
        };
        let replicas = world.rings[ring].0.0.lookup(KEY);
        let writers = Set::of(replicas.writer_ids());
        !self.is_shut_out(world, ring, writers, acknowledged, replicas.write_quorum())
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let holds_promise = |_: &Self, world: &World| {
            (world.rings.iter()).all(|(ring, missed)| missed.len() < ring.0.lookup(KEY).quorum())
        };
        let has_one_reader = |model: &Self, world: &World| {
            let readers = (0..world.rings.len()).flat_map(|ring| {
                let member = world.rings[ring].0.0.lookup(KEY).ids()[0];
                model.serves_reads(world, ring, member)
            });
            model.replicas > 1
                || model.protocol != Protocol::Fenced
                || readers.fold(Set::default(), Set::with).len() <= 1
        };
        // Progress is finite, so if it never stops short of the target, it arrives.
        let can_end = |model: &Self, world: &World| {
            let mut actions = Vec::new();
            model.progress(world, &mut actions);
            let is_possible = |action| model.next_state(world, action).is_some();
            world.rings.len() <= MOST_RINGS
                && (world.is_settled() || actions.into_iter().any(is_possible))
        };
        vec![
            Property::always(PROMISE, holds_promise),
            Property::always(ONE_READER, has_one_reader),
            Property::always(CAN_END, can_end),
        ]
    }
}

/// The first property that fails, with the way there.
fn check(protocol: Protocol, replicas: u8, faults: u32) -> Option<(&'static str, Vec<Action>)> {
    let checker = Handover::new(protocol, replicas, faults).checker();
    let checker = checker.finish_when(HasDiscoveries::Any).spawn_bfs().join();
    println!(
        "{replicas} replicas, {faults} faults: {} states",
        checker.unique_state_count()
    );
    let found = checker.discoveries().into_iter().next();
    found.map(|(property, path)| (property, path.into_actions()))
}

#[test]
fn exhaustively_fenced_keeps_its_promise_at_any_lag_and_can_always_end() {
    for (replicas, faults) in [(3, 1), (2, 1), (1, 2)] {
        assert_eq!(check(Protocol::Fenced, replicas, faults), None);
    }
}

/// All of these runs are too many to visit.
#[test]
fn fenced_keeps_its_promise_in_random_runs_with_every_fault() {
    let checker = Handover::new(Protocol::Fenced, 3, 3).checker();
    let checker = checker
        .target_state_count(500_000)
        .spawn_simulation(1, UniformChooser);
    let found = checker.join().discoveries().into_iter().next();
    assert_eq!(found.map(|(name, path)| (name, path.into_actions())), None);
}

#[test]
fn exhaustively_acknowledged_keeps_its_promise_within_the_interval_and_can_always_end() {
    for (replicas, faults) in [(3, 3), (2, 3), (1, 2)] {
        assert_eq!(check(Protocol::Acknowledged, replicas, faults), None);
    }
}

#[test]
fn a_late_router_loses_a_write_in_acknowledged() {
    let (property, path) = check(Protocol::AcknowledgedWithLateRouter, 3, 0).unwrap();
    println!("{path:?}");
    assert_eq!(property, PROMISE);
}

#[test]
fn fenced_loses_a_write_if_members_do_not_check_the_fence() {
    let (property, path) = check(Protocol::FencedWithoutCheck, 3, 0).unwrap();
    println!("{path:?}");
    assert_eq!(property, PROMISE);
}
