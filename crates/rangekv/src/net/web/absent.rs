//! Stands in for `web` without the `http` feature. No peer is a WebSocket, and a server takes each
//! connection for a TCP link.

use std::{fmt, io};

use super::link::{Stream, WaitLimits};
use super::site::{Opening, Site};
use crate::error::{LinkError, Result};

#[derive(Clone)]
pub(super) enum Endpoint {}

impl Endpoint {
    pub fn new(address: &str) -> Result<Self> {
        let problem = "a WebSocket needs rangekv's Cargo feature `http`";
        Err(LinkError::Address { address: address.to_owned(), problem }.into())
    }

    pub fn open<C>(&self, _connect: C, _hello: &[u8], _: &WaitLimits) -> Result<Box<dyn Stream>> {
        match *self {}
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {}
    }
}

#[derive(Default)]
pub(super) struct Entrance {}

impl Entrance {
    pub fn open(&mut self, _: &mut dyn Stream, _: &Site) -> Result<Opening, LinkError> {
        Ok(Opening::Link { hello: None })
    }

    pub fn give_up(&self, _: &mut dyn Stream) {}

    pub fn read(&mut self, inner: &mut dyn Stream, into: &mut [u8]) -> io::Result<Option<usize>> {
        inner.read(into)
    }

    pub fn write(&mut self, inner: &mut dyn Stream, bytes: &[u8]) -> io::Result<()> {
        inner.write_at_once(bytes)
    }

    pub fn has_buffered_input(&self) -> bool {
        false
    }

    pub fn into_stream(self, inner: Box<dyn Stream>) -> Box<dyn Stream> {
        inner
    }
}
