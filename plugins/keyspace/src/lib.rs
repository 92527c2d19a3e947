//! The interfaces between the example key-value server and its plugin.

#![forbid(unsafe_code)]

use std::time::Duration;

/// Runs Redis commands. A request is a command's name, followed by its arguments.
#[objsys::interface]
pub trait Commands {
    /// Runs on one of the server's own threads, so it must not sleep.
    fn run(&self, request: &[&[u8]]) -> Response;

    /// Finishes a request for which `run` gave [`Response::Wait`], and returns the reply.
    ///
    /// The server drops the future at the timeout, or if the client goes away.
    async fn wait(&self, request: &[&[u8]]) -> Vec<u8>;
}

/// What [`Commands::run`] makes of a request.
#[derive(objsys::Value)]
pub enum Response {
    /// The bytes to send, in Redis's protocol.
    Reply(Vec<u8>),
    /// There is no reply yet, and the client will wait this long, or for ever.
    Wait(Option<Duration>),
}

/// The name under which the server registers its [`Pushes`].
pub const PUSHES: &str = "pushes";

/// Wakes waiting pops. The server implements it, because a pop may be waiting in one version of the
/// plugin while the push arrives in another.
#[objsys::interface]
pub trait Pushes {
    /// How many pushes have been announced.
    fn count(&self) -> u64;

    /// Says that some list has gained an item.
    fn announce(&self);

    /// Ends once more than `count` pushes have been announced.
    async fn more_than(&self, count: u64);
}
