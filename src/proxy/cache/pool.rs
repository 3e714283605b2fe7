//! A worker's links, kept in step with the ring.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use slab::Slab;
use tokio::time::Instant;

use super::batching::Batching;
use super::dial::Endpoint;
use super::failure::Failure;
use super::framing::Message;
use super::link::{Completion, Link, Ticket};
use super::metrics::Sampler;
use super::protocol::{Protocol, Proxy};
use super::route::Router;
use super::wakeups::{Token, Wakeups};
use crate::ring::MemberId;
use crate::sidecar::current::{Current, Loaded};

/// One version of the ring, with the links to its members. A request keeps to the view that it was
/// planned in, and those links stay open for as long as the view is held.
#[derive(Default)]
pub(crate) struct View {
    ring: Option<Arc<Loaded>>,
    /// For each member and then each dialect: its link, or why it has none.
    links: Vec<Result<usize, Failure>>,
}

pub(crate) struct Pool<P: Protocol> {
    pub proxy: Arc<Proxy<P>>,
    pub sampler: Sampler,
    pub batching: Batching,
    current: Current,
    wakeups: Wakeups,
    view: Arc<View>,
    superseded: Vec<Arc<View>>,
    links: Slab<Link<P>>,
    /// Links that the newest view has no use for.
    unwanted: Vec<usize>,
    unflushed: Vec<usize>,
}

impl<P: Protocol> Pool<P> {
    pub(crate) fn new(proxy: Arc<Proxy<P>>, current: Current, wakeups: Wakeups) -> Self {
        let (sampler, view, superseded, unwanted, unflushed) = Default::default();
        Self {
            batching: Batching::new(proxy.policy.batch_interval),
            proxy,
            sampler,
            current,
            wakeups,
            view,
            superseded,
            links: Slab::new(),
            unwanted,
            unflushed,
        }
    }

    /// The view as of the last [`follow_ring`](Self::follow_ring).
    pub(crate) fn view(&self) -> &Arc<View> {
        &self.view
    }

    pub(crate) fn router<'a>(&self, view: &'a View) -> Router<'a> {
        Router {
            ring: view.ring.as_deref().map(|loaded| &**loaded),
            consistency: self.proxy.policy.consistency,
        }
    }

    /// Makes a new view if the ring has changed. A member that has not moved keeps its links.
    pub(crate) fn follow_ring(&mut self) {
        let Some(ring) = self.current.get() else {
            return;
        };
        if self
            .view
            .ring
            .as_ref()
            .is_some_and(|known| Arc::ptr_eq(known, &ring))
        {
            return;
        }
        let mut spare: HashMap<Endpoint, usize> = self
            .links
            .iter_mut()
            .map(|(index, link)| (link.endpoint.clone(), index))
            .collect();
        let mut links = Vec::with_capacity(ring.members().len() * P::DIALECTS);
        for member in ring.members() {
            let name: Arc<str> = member.name.as_str().into();
            let address: Option<Arc<str>> = member
                .address
                .as_deref()
                .filter(|_| member.is_up())
                .map(Arc::from);
            links.extend((0..P::DIALECTS).map(|dialect| {
                let address = address.clone().ok_or_else(|| Failure::Down(name.clone()))?;
                let endpoint = Endpoint {
                    member: name.clone(),
                    address,
                    dialect,
                };
                Ok(spare
                    .remove(&endpoint)
                    .unwrap_or_else(|| self.add_link(endpoint)))
            }));
        }
        self.unwanted = spare.into_values().collect();
        let view = Arc::new(View {
            ring: Some(ring),
            links,
        });
        self.superseded
            .push(std::mem::replace(&mut self.view, view));
        self.close_unused();
    }

    fn add_link(&mut self, endpoint: Endpoint) -> usize {
        let waker = self.wakeups.waker(Token::Link(self.links.vacant_key()));
        self.links
            .insert(Link::new(endpoint, self.proxy.clone(), waker))
    }

    /// Closes the links to members that have left, once no request can need them.
    pub(crate) fn close_unused(&mut self) {
        self.superseded.retain(|view| Arc::strong_count(view) > 1);
        let held: HashSet<usize> = self
            .superseded
            .iter()
            .flat_map(|view| view.links.iter().flatten())
            .copied()
            .collect();
        self.unwanted.retain(|&index| {
            let needed = held.contains(&index)
                || self
                    .links
                    .get_mut(index)
                    .is_some_and(|link| !link.is_idle());
            if !needed {
                self.links.try_remove(index);
            }
            needed
        });
    }

    /// Queues a message for a member of `view`, until the next [`flush`](Self::flush).
    pub(crate) fn enqueue(
        &mut self,
        view: &View,
        (member, dialect): (MemberId, usize),
        message: &Message<P::Scanner>,
        ticket: Ticket,
    ) -> Result<(), Failure> {
        let index = view.links[usize::from(member) * P::DIALECTS + dialect].clone()?;
        let link = self.links.get_mut(index).ok_or(Failure::NoMembers)?;
        // A link that already has something to send is either listed or waiting for its socket.
        if !link.has_unsent() {
            self.unflushed.push(index);
        }
        link.enqueue(message, ticket)
    }

    pub(crate) fn drive(&mut self, index: usize, completions: &mut Vec<Completion>) {
        if let Some(link) = self.links.get_mut(index) {
            link.drive(completions);
            if link.has_unsent() {
                self.unflushed.push(index);
            }
        }
    }

    pub(crate) fn flush(&mut self, completions: &mut Vec<Completion>) {
        for index in self.unflushed.drain(..) {
            if let Some(link) = self.links.get_mut(index) {
                link.flush(completions);
            }
        }
    }

    /// Times out the links that are overdue, and says when the next one will be.
    pub(crate) fn enforce_deadlines(
        &mut self,
        now: Instant,
        completions: &mut Vec<Completion>,
    ) -> Option<Instant> {
        let deadlines = self.links.iter_mut().filter_map(|(_, link)| {
            // The silence may have been this process's own, if it was starved of CPU.
            if link.deadline()? <= now {
                link.drive(completions);
                link.flush(completions);
            }
            if link.deadline()? <= now {
                link.time_out(completions);
            }
            link.deadline()
        });
        deadlines.min()
    }
}
