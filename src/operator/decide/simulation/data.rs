//! A model store, as unhelpful as its contract allows: a write reaches no more than a quorum, and
//! members delete as soon as they may. Routers lag by up to an interval, or if there are fences, by
//! any time, and then reach whichever pod has a member's address now.

use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

use super::cluster::Cluster;
use super::{INTERVAL, ring_of};
use crate::api::annotations;
use crate::api::confirmations::{Confirmations, Subject};
use crate::handoff::{Duties, Fetch};
use crate::membership::storage::Storage;
use crate::membership::{Moment, StorageId};
use crate::operator::published::Published;
use crate::ring::{Fence, Fencing, Member, MemberId, Refused, Ring, majority};

const KEYS: usize = 24;
/// How many rings back a router of a fenced ring can be.
const LONGEST_LAG: usize = 40;

type Coverage = BTreeMap<&'static str, usize>;

#[derive(Default)]
pub(super) struct Data {
    /// The rings that a router may still have, each with the moment that it was published.
    rings: Vec<(Moment, Rc<View>)>,
    /// An old ring that was put in the ConfigMap, which a sidecar that starts now would load.
    rolled_back: Option<Rc<View>>,
    /// They outlive their pods.
    disks: BTreeMap<u32, Disk>,
    sent: u64,
    acknowledged: [u64; KEYS],
}

/// A published ring, and by member, the disk that the operator saw behind its address.
struct View {
    ring: Ring,
    disks: BTreeMap<String, Vec<StorageId>>,
}

impl std::ops::Deref for View {
    type Target = Ring;

    fn deref(&self) -> &Ring {
        &self.ring
    }
}

impl View {
    fn knows_disk(&self, cluster: &Cluster, name: &str) -> bool {
        (self.disks.get(name)).is_none_or(|disks| *disks == [(0, cluster.disk(name))])
    }
}

struct Disk {
    versions: [u64; KEYS],
    fence: Fence,
    /// Of the last ring that its member followed.
    epoch: Option<u64>,
}

fn key(index: usize) -> [u8; 1] {
    [index as u8]
}

fn keys_in(ring: &Ring, first: u64, last: u64) -> impl Iterator<Item = usize> {
    (0..KEYS).filter(move |&index| (first..=last).contains(&ring.position(&key(index))))
}

/// Whether fewer than a quorum of a key's copies are lost. Without fences, a write may be on only
/// half of an even number of replicas.
fn is_promised(ring: &Ring, index: usize) -> bool {
    let (document, position) = (ring.document(), ring.position(&key(index)));
    let range = (position >> (64 - document.table.as_ref().unwrap().ranges().ilog2())) as usize;
    let lost = document
        .keepers(range)
        .filter(|&id| document.is_missing(range, id));
    let owners = document.owners(range).len();
    lost.count()
        < if document.fencing.is_some() {
            majority(owners)
        } else {
            owners.div_ceil(2)
        }
}

impl Data {
    fn newest(&self) -> Option<Rc<View>> {
        self.rings.last().map(|(_, ring)| ring.clone())
    }

    pub(super) fn publish(&mut self, published: &Published, now: Moment, cluster: &Cluster) {
        let (ring, notes, mut memory) = (
            ring_of(published),
            &published.notes,
            published.memory.clone(),
        );
        if ring.members().is_empty() {
            return;
        }
        let newest = self.newest();
        let was_declared_lost = |index| {
            let is_lost = |member: &Member| {
                cluster.lost_members.contains(&member.name)
                    && ring
                        .id_of(&member.name)
                        .is_none_or(|id| !ring.member(id).is_up())
            };
            newest
                .as_ref()
                .is_some_and(|before| before.lookup(&key(index)).iter().all(is_lost))
        };
        for index in
            (0..KEYS).filter(|&index| !is_promised(&ring, index) || was_declared_lost(index))
        {
            self.acknowledged[index] = 0;
        }
        memory
            .storage
            .retain(|_, _| notes.storage_kind == Storage::Persistent);
        self.rolled_back = None;
        self.rings.push((
            now,
            Rc::new(View {
                ring,
                disks: memory.storage,
            }),
        ));
    }

    pub(super) fn roll_back(&mut self, random: &mut Rng) {
        self.rolled_back = random.choice(&self.rings).map(|(_, ring)| ring.clone());
    }

    /// Whether every key has two copies or more, and no loss is waiting to be noticed.
    pub(super) fn is_whole(&self, cluster: &Cluster) -> bool {
        self.newest().is_some_and(|ring| {
            let is_known = |it: &Member| {
                ring.knows_disk(cluster, &it.name) && (ring.disks.contains_key(&it.name))
            };
            ring.document().missing.is_empty()
                && ring.spans().unwrap().all(|span| span.replicas.len() >= 2)
                && ring.members().iter().all(is_known)
        })
    }

    fn disk(&mut self, cluster: &Cluster, name: &str) -> &mut Disk {
        let id = cluster.disk(name);
        self.disks.entry(id).or_insert_with(|| Disk {
            versions: [0; KEYS],
            fence: Fence::new(name, &id.to_string()),
            epoch: None,
        })
    }

    /// Members follow the ring, delete, copy and confirm. Now and then one repeats an old
    /// confirmation instead.
    pub(super) fn work(
        &mut self,
        cluster: &mut Cluster,
        confirmations: &mut Confirmations,
        all: bool,
        random: &mut Rng,
    ) {
        let Some(newest) = self.newest() else {
            return;
        };
        for index in 0..cluster.pods.len() {
            if !cluster.pods[index].ready || !(all || random.u8(..4) > 0) {
                continue;
            }
            let name = cluster.pods[index].name.clone();
            let ring = self
                .rolled_back
                .clone()
                .filter(|_| random.bool())
                .unwrap_or(newest.clone());
            let disk = self.disk(cluster, &name);
            (disk.fence, disk.epoch) = (disk.fence.follow(&ring), disk.epoch.max(ring.epoch()));
            let mut confirm =
                |subject: Subject, value| confirmations.entries.insert(subject.key(&name), value);
            disk.fence
                .confirmation()
                .map(|value| confirm(Subject::Fence, value));
            let Some(me) = ring.id_of(&name).filter(|_| disk.epoch == ring.epoch()) else {
                continue;
            };

            let Duties { fetch, release } = Duties::of(&ring, me);
            let released = release
                .iter()
                .flat_map(|&(first, last)| keys_in(&ring, first, last));
            released.for_each(|index| disk.versions[index] = 0);
            let id = ring
                .document()
                .handoff
                .as_ref()
                .and_then(|it| it.id.clone());
            let id = match id.filter(|_| !fetch.is_empty()) {
                Some(_) if !all && random.u8(..8) == 0 => "1-1".into(),
                Some(id)
                    if fetch
                        .iter()
                        .all(|it| self.fetch(&ring, me, it, cluster, random)) =>
                {
                    id
                }
                _ => continue,
            };
            match random.bool() {
                true => confirm(Subject::Handoff, id),
                false => (cluster.pods[index].confirmations)
                    .insert(annotations::confirmation("ring"), id),
            };
        }
    }

    /// Copies one range: from the giver, or from a quorum. False if too few answer.
    fn fetch(
        &mut self,
        ring: &View,
        me: MemberId,
        fetch: &Fetch,
        cluster: &Cluster,
        random: &mut Rng,
    ) -> bool {
        let mut sources = fetch.sources.to_vec();
        random.shuffle(&mut sources);
        let check = |fence: &Fence, name: &str| {
            fence.check_copy(ring.token(fetch.first), ring.epoch(), name)
        };
        let mut ask = |ids: &[MemberId], count| {
            self.ask(ring, ids, count, cluster, &mut Coverage::new(), check)
        };
        let giver = fetch
            .from
            .filter(|_| random.bool())
            .and_then(|id| ask(&[id], 1));
        let Some(disks) = giver.or_else(|| ask(&sources, fetch.quorum)) else {
            return false;
        };
        for index in keys_in(ring, fetch.first, fetch.last) {
            let copied = self.highest(&disks, index);
            let held = &mut self.disk(cluster, &ring.member(me).name).versions[index];
            *held = copied.max(*held);
        }
        true
    }

    /// The disks of the first `count` members that answer, if so many do.
    fn ask(
        &mut self,
        ring: &View,
        members: &[MemberId],
        count: usize,
        cluster: &Cluster,
        coverage: &mut Coverage,
        check: impl Fn(&Fence, &str) -> Result<(), Refused>,
    ) -> Option<Vec<u32>> {
        let answer = |&id: &MemberId| {
            let Member { name, address, .. } = ring.member(id);
            if ring.document().fencing != Some(Fencing::Required) {
                // Without fences, the promise assumes that a new pod has a new address.
                cluster.pod(name)?;
                let accepts = check(&self.disk(cluster, name).fence, name).is_ok();
                return (accepts && ring.knows_disk(cluster, name)).then(|| cluster.disk(name));
            }
            let pod = cluster.pod_at(address.as_ref()?)?;
            let refusal = match check(&self.disk(cluster, &pod.name).fence, name) {
                Ok(()) => return Some(cluster.disk(&pod.name)),
                Err(Refused::Stale) => "stale refusal",
                Err(Refused::Misdirected) => "misdirected refusal",
                Err(Refused::NotReady) => "not-ready refusal",
            };
            *coverage.entry(refusal).or_default() += 1;
            None
        };
        Some(
            members
                .iter()
                .filter_map(answer)
                .take(count)
                .collect::<Vec<_>>(),
        )
        .filter(|disks| disks.len() == count)
    }

    fn highest(&self, disks: &[u32], index: usize) -> u64 {
        disks
            .iter()
            .map(|id| self.disks[id].versions[index])
            .max()
            .unwrap_or(0)
    }

    /// Writes one key and reads all, each through a router of its own.
    pub(super) fn exercise(
        &mut self,
        now: Moment,
        cluster: &Cluster,
        random: &mut Rng,
        coverage: &mut Coverage,
    ) {
        let Some(newest) = self.newest() else {
            return;
        };
        let is_forgotten = |rings: &[(Moment, _)]| match newest.document().fencing {
            Some(Fencing::Required) => rings.len() > LONGEST_LAG,
            _ => rings
                .get(1)
                .is_some_and(|(published, _)| *published + INTERVAL <= now),
        };
        while is_forgotten(&self.rings) {
            self.rings.remove(0);
        }
        let router = |data: &Self, random: &mut Rng| match random.bool() {
            true => newest.clone(),
            false => data.rings[random.usize(..data.rings.len())].1.clone(),
        };

        let (ring, index) = (router(self, random), random.usize(..KEYS));
        let replicas = ring.lookup(&key(index));
        let mut writers: Vec<MemberId> = replicas.writer_ids().collect();
        random.shuffle(&mut writers);
        let check =
            |fence: &Fence, name: &str| fence.check_write(&ring, &key(index), ring.epoch(), name);
        if let Some(disks) = self.ask(
            &ring,
            &writers,
            replicas.write_quorum(),
            cluster,
            coverage,
            check,
        ) {
            self.sent += 1;
            self.acknowledged[index] = self.sent * u64::from(is_promised(&newest, index));
            (disks.iter())
                .for_each(|id| self.disks.get_mut(id).unwrap().versions[index] = self.sent);
        }

        for index in 0..KEYS {
            let ring = router(self, random);
            let replicas = ring.lookup(&key(index));
            let mut readers = replicas.ids().to_vec();
            random.shuffle(&mut readers);
            let check = |fence: &Fence, name: &str| {
                fence.check_read(&ring, &key(index), ring.epoch(), name)
            };
            if let Some(disks) =
                self.ask(&ring, &readers, replicas.quorum(), cluster, coverage, check)
            {
                assert!(
                    self.highest(&disks, index) >= self.acknowledged[index],
                    "a stale read of key {index} from {disks:?}"
                );
                *coverage.entry("read across rings").or_default() +=
                    usize::from(ring.revision() != newest.revision());
            }
        }
    }
}
