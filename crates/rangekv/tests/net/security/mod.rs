//! Secrets, encryption, and the rights of a server's clients.

mod access;
mod encryption;
mod rogue;
mod secrets;
