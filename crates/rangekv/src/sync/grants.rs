//! The round trip in which an initiator asks what it may read and write, before its hello.

use std::collections::VecDeque;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use super::job::Call;
use super::ledger::Ending;
use super::options::AnswerOptions;
use super::options::SyncOptions;
use super::wire::{Message, MessageKind, Protocol, Purpose, Request, decode_scopes, encode_table};
use crate::error::{Result, SyncError};
use crate::store::Store;
use crate::store::replica::{Flow, Scopes};

/// Each side's turn is a greeting and an end.
pub(super) struct Asking {
    /// For the initiator, how it is to go on.
    then: Option<(SyncOptions, Call)>,
    outgoing: VecDeque<Message>,
    has_greeting: bool,
}

/// What is next, once the peer has ended its turn.
pub(super) enum Next {
    Answer,
    Start(Box<SyncOptions>, Call),
}

impl Asking {
    pub fn ask(store: &Store, options: &SyncOptions, call: Call) -> Self {
        let mut hello = Vec::new();
        Request::for_grants(call == Call::Follow).encode(store.scheme(), &mut hello);
        let outgoing = turn(Message::new(MessageKind::Hello, hello));
        Self { then: Some((options.clone(), call)), outgoing, has_greeting: false }
    }

    /// `None` unless `hello` is that question.
    pub fn answer(store: &Store, options: &AnswerOptions, hello: &[u8]) -> Result<Option<Self>> {
        if !super::wire::is_about_grants(hello)
            || Request::decode(&mut Input(hello), store.scheme())?.purpose != Purpose::Grants
        {
            return Ok(None);
        }
        let most = if options.read_only || store.is_read_only() { Flow::READ } else { Flow::BOTH };
        let all = || Scopes::one(&Default::default(), Flow::BOTH);
        let grants = options.rights.as_ref().map_or_else(all, |rights| rights.scopes());
        let mut welcome = Vec::new();
        Protocol::Three.encode(&mut welcome);
        welcome.extend(encode_table(&grants.map(|flow| flow.and(most))));
        let outgoing = turn(Message::new(MessageKind::Welcome, welcome));
        Ok(Some(Self { then: None, outgoing, has_greeting: true }))
    }

    pub fn is_initiator(&self) -> bool {
        self.then.is_some()
    }

    pub fn next_message(&mut self) -> Option<(Message, Option<Ending>)> {
        let message = self.outgoing.pop_front()?;
        Some((message, self.outgoing.is_empty().then_some(Ending::Reply)))
    }

    pub fn limit_bytes(&self, kind: MessageKind) -> Result<usize> {
        match (kind, self.has_greeting) {
            (MessageKind::Welcome, false) => Ok(Protocol::Three.max_greeting_bytes()),
            (MessageKind::End, true) => Ok(1),
            _ => Err(Violation::Unasked("a message").into()),
        }
    }

    pub fn handle(&mut self, kind: MessageKind, body: &[u8]) -> Result<Option<Next>> {
        if let (MessageKind::Welcome, Some((options, _))) = (kind, &mut self.then) {
            let mut welcome = Input(body);
            if Protocol::decode(&mut welcome)? != Protocol::Three {
                return Err(Violation::Unasked("a version of the protocol").into());
            }
            (options.grants, self.has_greeting) = (Some(decode_scopes(&mut welcome)?), true);
            return Ok(None);
        }
        if body != [Ending::Reply as u8] {
            return Err(Violation::Malformed("end of turn").into());
        }
        let Some((options, call)) = self.then.clone() else { return Ok(Some(Next::Answer)) };
        let is_granted = match (call, &options.grants) {
            // A follower waits for a grant.
            (Call::Follow, _) => true,
            (Call::Diff, Some(grants)) => {
                options
                    .scopes()
                    .zip(grants, |flow, granted| flow.as_read().and(*granted))
                    .flow()
                    .reads
            }
            _ => options.scopes().flow().is_any(),
        };
        if !is_granted {
            let reason = "refused: this client is granted none of the trees, keys and directions that it asks for".to_owned();
            return Err(SyncError::Denied { reason }.into());
        }
        Ok(Some(Next::Start(Box::new(options), call)))
    }
}

fn turn(greeting: Message) -> VecDeque<Message> {
    [greeting, Message::new(MessageKind::End, vec![Ending::Reply as u8])].into()
}
