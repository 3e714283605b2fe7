//! A cache of one kind of object, which wakes whoever read what has changed.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, mpsc};

/// Longer than any call to the API server may take.
const DELETIONS_KEPT_FOR: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::operator) struct Key {
    pub namespace: String,
    pub name: String,
}

impl Key {
    /// Another name in the same namespace. A ring reaches nothing but through this.
    pub(in crate::operator) fn sibling(&self, name: &str) -> Self {
        Self {
            namespace: self.namespace.clone(),
            name: name.into(),
        }
    }
}

#[derive(Debug)]
pub(in crate::operator) struct Versioned<V> {
    pub key: Key,
    pub version: String,
    pub value: Arc<V>,
    /// The name under which it is read together with others.
    pub group: Option<String>,
}

impl<V> Versioned<V> {
    fn read_as(&self) -> Key {
        self.key
            .sibling(self.group.as_ref().unwrap_or(&self.key.name))
    }
}

/// Resource versions are decimal numbers, so the longer is the later.
fn is_older(version: &str, than: &str) -> bool {
    (version.len(), version) < (than.len(), than)
}

impl<V> Clone for Versioned<V> {
    fn clone(&self) -> Self {
        Self {
            key: self.key.clone(),
            version: self.version.clone(),
            value: self.value.clone(),
            group: self.group.clone(),
        }
    }
}

pub(in crate::operator) struct Mirror<V> {
    objects: BTreeMap<Key, Versioned<V>>,
    groups: HashMap<Key, BTreeSet<String>>,
    /// Recent deletions with their resource versions, and their keys from the oldest on.
    deletions: HashMap<Key, String>,
    deleted_at: VecDeque<(Instant, Key)>,
    /// Each is woken once, and subscribes again by reading again.
    readers: HashMap<Key, Vec<Weak<Notify>>>,
    /// Is sent the key of each object that appears or disappears.
    pub population: Option<mpsc::UnboundedSender<Key>>,
}

impl<V> Default for Mirror<V> {
    fn default() -> Self {
        Self {
            objects: BTreeMap::new(),
            groups: HashMap::new(),
            deletions: HashMap::new(),
            deleted_at: VecDeque::new(),
            readers: HashMap::new(),
            population: None,
        }
    }
}

impl<V: PartialEq> Mirror<V> {
    pub(in crate::operator) fn contains(&self, key: &Key) -> bool {
        self.objects.contains_key(key)
    }

    /// An object, if it exists. `reader` is woken when that changes.
    pub(in crate::operator) fn read(
        &mut self,
        key: &Key,
        reader: &Arc<Notify>,
    ) -> Option<Versioned<V>> {
        self.subscribe(key, reader);
        self.objects.get(key).cloned()
    }

    pub(in crate::operator) fn read_group(
        &mut self,
        group: &Key,
        reader: &Arc<Notify>,
    ) -> Vec<Versioned<V>> {
        self.subscribe(group, reader);
        let names = self.groups.get(group).into_iter().flatten();
        names
            .filter_map(|name| self.objects.get(&group.sibling(name)).cloned())
            .collect()
    }

    /// Without a subscription.
    pub(in crate::operator) fn in_namespace(&self, of: &Key) -> impl Iterator<Item = &V> {
        let objects = self.objects.range(of.sibling("")..);
        (objects.take_while(|(key, _)| key.namespace == of.namespace)).map(|(_, held)| &*held.value)
    }

    /// The answers to our own calls are put here too, so objects can arrive out of order, and even
    /// after their deletion.
    pub(in crate::operator) fn put(&mut self, object: Versioned<V>) {
        let is_outdated = match self.objects.get(&object.key) {
            Some(held) => is_older(&object.version, &held.version),
            None => (self.deletions.get(&object.key))
                .is_some_and(|version| !is_older(version, &object.version)),
        };
        if !is_outdated {
            self.set(object);
        }
    }

    pub(in crate::operator) fn delete(&mut self, object: &Versioned<V>) {
        let is_forgotten = |(when, _): &mut (Instant, Key)| when.elapsed() > DELETIONS_KEPT_FOR;
        while let Some((_, key)) = self.deleted_at.pop_front_if(is_forgotten) {
            self.deletions.remove(&key);
        }
        self.deleted_at
            .push_back((Instant::now(), object.key.clone()));
        let version = self.deletions.entry(object.key.clone()).or_default();
        if is_older(version, &object.version) {
            version.clone_from(&object.version);
        }
        if self
            .objects
            .get(&object.key)
            .is_some_and(|held| !is_older(&object.version, &held.version))
        {
            self.remove(&object.key);
        }
    }

    /// Takes a fresh list of one namespace, or of all, as the truth. What it lacks was deleted unseen.
    pub(in crate::operator) fn replace(
        &mut self,
        namespace: Option<&str>,
        listed: Vec<Versioned<V>>,
    ) {
        let present: BTreeSet<&Key> = listed.iter().map(|object| &object.key).collect();
        let vanished = |key: &&Key| {
            namespace.is_none_or(|namespace| key.namespace == namespace) && !present.contains(key)
        };
        for key in self
            .objects
            .keys()
            .filter(vanished)
            .cloned()
            .collect::<Vec<_>>()
        {
            self.remove(&key);
        }
        listed.into_iter().for_each(|object| self.set(object));
    }

    pub(in crate::operator) fn remove(&mut self, key: &Key) {
        if let Some(held) = self.unlink(key) {
            self.count(&held);
        }
    }

    /// Wakes the readers of one namespace, or of all.
    pub(super) fn wake_namespace(&mut self, namespace: Option<&str>) {
        let is_in = |key: &Key, _: &mut _| namespace.is_none_or(|it| key.namespace == it);
        (self.readers.extract_if(is_in)).for_each(|(_, readers)| notify(readers));
    }

    pub(super) fn prune(&mut self) {
        self.readers.retain(|_, readers| {
            readers.retain(|reader| reader.strong_count() > 0);
            !readers.is_empty()
        });
    }

    /// Tells of an object that has appeared or disappeared.
    fn count(&mut self, object: &Versioned<V>) {
        self.wake(object);
        if let Some(population) = &self.population {
            drop(population.send(object.key.clone()));
        }
    }

    fn set(&mut self, object: Versioned<V>) {
        match self.unlink(&object.key) {
            Some(held) if held.value == object.value && held.group == object.group => {}
            Some(held) => [&held, &object].into_iter().for_each(|it| self.wake(it)),
            None => self.count(&object),
        }
        if object.group.is_some() {
            self.groups
                .entry(object.read_as())
                .or_default()
                .insert(object.key.name.clone());
        }
        self.objects.insert(object.key.clone(), object);
    }

    fn unlink(&mut self, key: &Key) -> Option<Versioned<V>> {
        let held = self.objects.remove(key)?;
        if let Some(names) = held
            .group
            .as_ref()
            .and_then(|_| self.groups.get_mut(&held.read_as()))
        {
            names.remove(&key.name);
            if names.is_empty() {
                self.groups.remove(&held.read_as());
            }
        }
        Some(held)
    }

    fn subscribe(&mut self, key: &Key, reader: &Arc<Notify>) {
        let readers = self.readers.entry(key.clone()).or_default();
        let reader = Arc::downgrade(reader);
        if !readers.iter().any(|known| known.ptr_eq(&reader)) {
            readers.push(reader);
        }
    }

    fn wake(&mut self, object: &Versioned<V>) {
        for key in [&object.key, &object.read_as()] {
            notify(self.readers.remove(key).unwrap_or_default());
        }
    }
}

fn notify(readers: Vec<Weak<Notify>>) {
    (readers.iter().filter_map(Weak::upgrade)).for_each(|reader| reader.notify_one());
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn at(version: u32) -> Versioned<u32> {
        let key = Key {
            namespace: "shop".into(),
            name: "cache".into(),
        };
        Versioned {
            key,
            version: version.to_string(),
            value: Arc::new(version),
            group: None,
        }
    }

    fn held(mirror: &mut Mirror<u32>, reader: &Arc<Notify>) -> Option<u32> {
        mirror.read(&at(0).key, reader).map(|object| *object.value)
    }

    #[test]
    fn a_late_answer_neither_rolls_an_object_back_nor_undeletes_it() {
        let (mut mirror, reader) = (Mirror::default(), Arc::default());
        mirror.put(at(10));
        mirror.put(at(9));
        mirror.delete(&at(8));
        assert_eq!(held(&mut mirror, &reader), Some(10));
        mirror.delete(&at(12));
        mirror.put(at(11));
        assert_eq!(held(&mut mirror, &reader), None);
        mirror.put(at(13));
        assert_eq!(held(&mut mirror, &reader), Some(13));
    }

    #[test]
    fn a_relist_wakes_the_readers_of_what_it_lacks_and_no_others() {
        let (mut mirror, reader) = (Mirror::default(), Arc::<Notify>::default());
        mirror.put(at(1));
        held(&mut mirror, &reader);
        mirror.replace(None, vec![at(1)]);
        mirror.replace(Some("elsewhere"), Vec::new());
        assert!(reader.notified().now_or_never().is_none());
        mirror.replace(Some("shop"), Vec::new());
        assert!(reader.notified().now_or_never().is_some());
        assert_eq!(held(&mut mirror, &reader), None);
    }
}
