//! One message and the replicas that it goes to: failover for reads, acknowledgements for writes.
//!
//! The *leader* is the first replica of the route that has not failed. A client only ever sees the
//! leader's reply, however early another arrives, because that is the copy that its next read sees.

use bytes::Bytes;

use super::failure::Failure;
use super::framing::{Message, Status};
use super::route::Route;
use crate::net::memory;
use crate::ring::MemberId;

/// The leader's reply, or why there is none.
pub(crate) type Outcome = Result<Bytes, Failure>;

/// Given a request and the leader's reply, the plain write with the same effect, if it had any.
pub(crate) type Replay<S> = fn(request: &Message<S>, reply: &[u8]) -> Option<Message<S>>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Access<S> {
    /// Goes to the leader, and to the next if that one fails.
    Read,
    /// Goes to every writer at once.
    Write,
    /// A write that each replica would decide differently. The leader goes first, and the rest copy it.
    LeaderFirst(Replay<S>),
}

/// What came back from one server.
#[derive(Debug)]
pub(crate) struct Answer {
    pub status: Status,
    /// Or why it was not kept.
    pub body: Outcome,
}

/// Queues a message for the member in a slot of the route, or says at once why it cannot.
pub(crate) trait Enqueue<S>:
    FnMut(u8, MemberId, &Message<S>) -> Result<(), Failure>
{
}

impl<S, F: FnMut(u8, MemberId, &Message<S>) -> Result<(), Failure>> Enqueue<S> for F {}

pub(crate) struct Exchange<S> {
    route: Route,
    access: Access<S>,
    message: Message<S>,
    /// A bit for each slot that has failed.
    failed: u16,
    awaited: u8,
    acknowledged: u8,
    /// The answer from the earliest replica that has given one, with its slot.
    best: Option<(u8, Answer)>,
    /// The first failure of a replica.
    failure: Option<Failure>,
    decided: bool,
}

impl<S> Exchange<S> {
    pub(crate) fn new(route: Route, access: Access<S>, message: Message<S>) -> Self {
        let access = match access {
            Access::LeaderFirst(_) if route.writers <= 1 => Access::Write,
            access => access,
        };
        Self {
            route,
            access,
            message,
            failed: 0,
            awaited: 0,
            acknowledged: 0,
            best: None,
            failure: None,
            decided: false,
        }
    }

    pub(crate) fn start(&mut self, enqueue: &mut impl Enqueue<S>) {
        match self.access {
            Access::Read | Access::LeaderFirst(_) => self.ask_leader(enqueue),
            Access::Write => self.ask_writers(0, enqueue),
        }
        self.decide();
    }

    /// Takes the result of a message that was queued to `slot`.
    pub(crate) fn complete(
        &mut self,
        slot: u8,
        result: Result<Answer, Failure>,
        enqueue: &mut impl Enqueue<S>,
    ) {
        self.awaited -= 1;
        match result {
            Ok(answer) => self.accept(slot, answer, enqueue),
            Err(failure) => {
                self.fail(slot, failure);
                // A write that may have happened is not tried again elsewhere.
                if matches!(self.access, Access::Read) {
                    self.ask_leader(enqueue);
                }
            }
        }
        self.decide();
    }

    fn ask_leader(&mut self, enqueue: &mut impl Enqueue<S>) {
        while self.awaited == 0 && self.leader() < self.route.readers {
            self.ask(self.leader(), enqueue);
        }
    }

    /// The message is then let go, so that its memory is free once it is sent. Its reply may be
    /// behind one that needs that memory.
    fn ask_writers(&mut self, first: u8, enqueue: &mut impl Enqueue<S>) {
        (first..self.route.writers).for_each(|slot| self.ask(slot, enqueue));
        (self.message.bytes, self.message.value) = Default::default();
    }

    fn ask(&mut self, slot: u8, enqueue: &mut impl Enqueue<S>) {
        match enqueue(slot, self.route.member(slot), &self.message) {
            Ok(()) => self.awaited += 1,
            Err(failure) => self.fail(slot, failure),
        }
    }

    fn accept(&mut self, slot: u8, mut answer: Answer, enqueue: &mut impl Enqueue<S>) {
        self.acknowledged += u8::from(answer.status == Status::Served);
        if let Access::LeaderFirst(replay) = self.access {
            let size = self.message.bytes.len() + answer.body.as_ref().map_or(0, Bytes::len);
            if !memory::fits_copy(size, 0) {
                answer.body = Err(Failure::OutOfMemory);
            }
            match answer
                .body
                .as_ref()
                .ok()
                .and_then(|reply| replay(&self.message, reply))
            {
                Some(message) => {
                    (self.access, self.message) = (Access::Write, message);
                    self.ask_writers(slot + 1, enqueue);
                }
                // Nothing changed, so there is nothing to acknowledge.
                None => self.access = Access::Read,
            }
        }
        let earliest = self.best.as_ref().is_none_or(|(best, _)| slot < *best);
        if !self.decided && slot < self.route.readers && earliest {
            self.best = Some((slot, answer));
        }
    }

    fn fail(&mut self, slot: u8, failure: Failure) {
        self.failed |= 1 << slot;
        if slot < self.route.readers {
            self.failure.get_or_insert(failure);
        }
    }

    fn leader(&self) -> u8 {
        self.failed.trailing_ones() as u8
    }

    fn decide(&mut self) {
        let led = self
            .best
            .as_ref()
            .is_some_and(|(slot, _)| *slot == self.leader());
        self.decided |= self.awaited == 0 || (led && self.acknowledged >= self.route.needed);
    }

    /// The client can be answered, though slower replicas may have yet to reply.
    pub(crate) fn is_decided(&self) -> bool {
        self.decided
    }

    /// No server owes it a reply.
    pub(crate) fn is_finished(&self) -> bool {
        self.awaited == 0
    }

    /// Call this once, when it is decided.
    pub(crate) fn take_outcome(&mut self) -> Outcome {
        let Some((_, answer)) = self.best.take() else {
            return Err(self.failure.take().unwrap_or(match self.route.writers {
                0 => Failure::NoMembers,
                _ => Failure::NoCopy,
            }));
        };
        let (acknowledged, needed) = (self.acknowledged, self.route.needed);
        // The leader's own refusal says more than a count would.
        if self.is_write() && answer.status == Status::Served && acknowledged < needed {
            return Err(Failure::TooFewReplicas {
                acknowledged,
                needed,
            });
        }
        answer.body
    }

    pub(crate) fn is_write(&self) -> bool {
        !matches!(self.access, Access::Read)
    }

    /// Whether it may yet send its message to a replica that it has not asked.
    pub(crate) fn may_send_late(&self) -> bool {
        match self.access {
            Access::Read => self.route.readers > 1,
            Access::Write => false,
            Access::LeaderFirst(_) => true,
        }
    }

    pub(crate) fn attach(&mut self, value: Bytes) {
        self.message.value = Some(value.into());
    }

    pub(crate) fn message_bytes(&self) -> usize {
        self.message.len()
    }

    /// The size of the reply that it is keeping.
    pub(crate) fn held_bytes(&self) -> usize {
        self.best
            .as_ref()
            .and_then(|(_, answer)| answer.body.as_ref().ok())
            .map_or(0, Bytes::len)
    }

    /// Once finished: whether a replica other than the primary led it.
    pub(crate) fn failed_over(&self) -> bool {
        self.leader() > 0 && self.acknowledged > 0 && self.leader() < self.route.readers
    }

    /// Once finished: how many copies lack a write that others took.
    pub(crate) fn missed_copies(&self) -> u8 {
        match self.acknowledged {
            1.. if self.is_write() => self.route.writers - self.acknowledged,
            _ => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An exchange among members 0, 1, ..., of which those in `down` take no messages.
    struct Trial {
        exchange: Exchange<()>,
        down: &'static [MemberId],
        queued: Vec<(MemberId, Bytes)>,
    }

    fn route(readers: usize, writers: MemberId, needed: u8) -> Route {
        let mut route = Route::new(0..writers, readers);
        route.needed = needed;
        route
    }

    fn message(text: &'static str) -> Message<()> {
        Message::new(text, ())
    }

    fn enqueuer(down: &[MemberId], queued: &mut Vec<(MemberId, Bytes)>) -> impl Enqueue<()> {
        move |_, member, message: &Message<()>| {
            if down.contains(&member) {
                return Err(Failure::Down(member.to_string().into()));
            }
            queued.push((member, message.bytes.clone()));
            Ok(())
        }
    }

    impl Trial {
        fn start(route: Route, access: Access<()>, down: &'static [MemberId]) -> Self {
            let (mut exchange, mut queued) =
                (Exchange::new(route, access, message("ask")), Vec::new());
            exchange.start(&mut enqueuer(down, &mut queued));
            Self {
                exchange,
                down,
                queued,
            }
        }

        fn complete(&mut self, slot: u8, result: Result<Answer, Failure>) -> bool {
            self.exchange
                .complete(slot, result, &mut enqueuer(self.down, &mut self.queued));
            self.exchange.is_decided()
        }

        fn answer(&mut self, slot: u8, text: &'static str) -> bool {
            self.complete(
                slot,
                Ok(Answer {
                    status: Status::Served,
                    body: Ok(text.into()),
                }),
            )
        }

        fn decline(&mut self, slot: u8) -> bool {
            self.complete(
                slot,
                Ok(Answer {
                    status: Status::Declined,
                    body: Ok("full".into()),
                }),
            )
        }

        fn time_out(&mut self, slot: u8) -> bool {
            self.complete(slot, Err(Failure::Timeout(slot.to_string().into())))
        }

        fn asked(&self) -> Vec<MemberId> {
            self.queued.iter().map(|(member, _)| *member).collect()
        }
    }

    const COPY_IF_STORED: Access<()> =
        Access::LeaderFirst(|_, reply| (reply == b"stored").then(|| message("copy")));

    #[test]
    fn a_read_tries_the_replicas_in_turn_and_never_the_receiver() {
        let mut trial = Trial::start(route(3, 4, 3), Access::Read, &[1]);
        assert!(!trial.time_out(0));
        assert!(trial.time_out(2));
        assert_eq!(trial.asked(), [0, 2]);
        assert_eq!(
            trial.exchange.take_outcome(),
            Err(Failure::Timeout("0".into()))
        );
    }

    #[test]
    fn a_quorum_without_the_leader_waits_for_it() {
        let mut trial = Trial::start(route(3, 3, 2), Access::Write, &[]);
        assert!(!trial.answer(2, "third"));
        assert!(!trial.answer(1, "second"));
        assert!(trial.answer(0, "first"));
        assert_eq!(trial.exchange.take_outcome(), Ok("first".into()));
    }

    #[test]
    fn when_the_leader_fails_the_next_replica_speaks() {
        let mut trial = Trial::start(route(3, 3, 2), Access::Write, &[]);
        trial.answer(2, "third");
        trial.answer(1, "second");
        assert!(trial.time_out(0));
        assert_eq!(trial.exchange.take_outcome(), Ok("second".into()));
        assert!(trial.exchange.failed_over());
        assert_eq!(trial.exchange.missed_copies(), 1);
    }

    #[test]
    fn a_quorum_with_the_leader_does_not_wait_for_the_rest() {
        let mut trial = Trial::start(route(3, 3, 2), Access::Write, &[]);
        assert!(!trial.answer(0, "first"));
        assert!(trial.answer(2, "third"));
        assert!(!trial.exchange.is_finished());
    }

    #[test]
    fn the_receiver_of_a_handoff_counts_but_never_speaks() {
        let mut trial = Trial::start(route(1, 2, 2), Access::Write, &[]);
        assert!(!trial.answer(1, "not found"));
        assert!(trial.answer(0, "deleted"));
        assert_eq!(trial.exchange.take_outcome(), Ok("deleted".into()));

        let mut trial = Trial::start(route(1, 2, 1), Access::Write, &[0]);
        assert!(trial.answer(1, "not found"));
        assert_eq!(
            trial.exchange.take_outcome(),
            Err(Failure::Down("0".into()))
        );
    }

    #[test]
    fn a_follower_that_declines_has_not_acknowledged() {
        let mut trial = Trial::start(route(3, 3, 2), Access::Write, &[2]);
        trial.answer(0, "stored");
        assert!(trial.decline(1));
        assert_eq!(
            trial.exchange.take_outcome(),
            Err(Failure::TooFewReplicas {
                acknowledged: 1,
                needed: 2
            })
        );
    }

    #[test]
    fn a_leader_that_declines_is_not_outvoted() {
        let mut trial = Trial::start(route(3, 3, 2), Access::Write, &[]);
        trial.decline(0);
        trial.answer(1, "stored");
        assert!(trial.answer(2, "stored"));
        assert_eq!(trial.exchange.take_outcome(), Ok("full".into()));
    }

    #[test]
    fn followers_copy_what_the_leader_decided() {
        let mut trial = Trial::start(route(3, 4, 3), COPY_IF_STORED, &[0]);
        assert!(!trial.answer(1, "stored"));
        assert_eq!(
            trial.queued,
            [(1, "ask".into()), (2, "copy".into()), (3, "copy".into())]
        );
        assert!(!trial.answer(3, "copied"));
        assert!(trial.answer(2, "copied"));
        assert_eq!(trial.exchange.take_outcome(), Ok("stored".into()));
    }

    #[test]
    fn followers_hear_nothing_if_the_leader_changed_nothing_or_fell_silent() {
        let mut trial = Trial::start(route(3, 3, 2), COPY_IF_STORED, &[]);
        assert!(trial.answer(0, "exists"));
        assert_eq!(
            (trial.asked(), trial.exchange.take_outcome()),
            (vec![0], Ok("exists".into()))
        );

        let mut trial = Trial::start(route(3, 3, 2), COPY_IF_STORED, &[]);
        assert!(trial.time_out(0));
        assert_eq!(trial.asked(), [0]);
    }

    #[test]
    fn an_empty_route_fails_at_once() {
        let mut trial = Trial::start(Route::default(), Access::Write, &[]);
        assert!(trial.exchange.is_decided());
        assert_eq!(trial.exchange.take_outcome(), Err(Failure::NoMembers));
    }
}
