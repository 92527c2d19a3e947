//! Reads requests from connections, passes them to the plugin's commands, and writes the replies.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use keyspace::{Commands, PUSHES, Pushes, Response};
use objsys::{Handle, Registry};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::protocol::{MAX_REQUEST, NoRequest, take_request};

/// How much input and output a connection buffers in ordinary use.
const BUFFER: usize = 16 << 10;

struct PushCount(watch::Sender<u64>);

impl Pushes for PushCount {
    fn count(&self) -> u64 {
        *self.0.borrow()
    }

    fn announce(&self) {
        self.0.send_modify(|count| *count += 1);
    }

    async fn more_than(&self, count: u64) {
        _ = self.0.subscribe().wait_for(|&now| now > count).await;
    }
}

/// Call this before loading the plugin, whose constructor looks the object up.
pub fn register_pushes(registry: &Registry) -> Result<(), objsys::Error> {
    registry.register::<dyn Pushes>(PUSHES, PushCount(watch::Sender::new(0))).map(drop)
}

/// Accepts connections for ever.
pub async fn serve(listener: TcpListener, registry: Arc<Registry>, commands: Handle<dyn Commands>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let (registry, commands) = (registry.clone(), commands.clone());
                tokio::spawn(Connection { stream, registry, commands, output: Vec::new() }.run());
            }
            // The process may be out of descriptors for a while.
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

struct Connection {
    stream: TcpStream,
    registry: Arc<Registry>,
    commands: Handle<dyn Commands>,
    output: Vec<u8>,
}

impl Connection {
    async fn run(mut self) -> io::Result<()> {
        self.stream.set_nodelay(true)?;
        // `later` collects the bytes that arrive while a request in `input` is waiting for its
        // reply.
        let (mut input, mut later) = (Vec::with_capacity(BUFFER), Vec::new());
        loop {
            let mut rest = &input[..];
            let problem = loop {
                match take_request(&mut rest) {
                    Ok(request) => self.answer(&request, &mut later).await?,
                    Err(NoRequest::Incomplete) if rest.len() <= MAX_REQUEST => break None,
                    Err(NoRequest::Incomplete) => break Some("the request is too long"),
                    Err(NoRequest::Invalid(problem)) => break Some(problem),
                }
            };
            if let Some(problem) = problem {
                self.output.extend(error(format_args!("Protocol error: {problem}")));
                return self.flush().await;
            }
            self.flush().await?;
            input.drain(..input.len() - rest.len());
            if !later.is_empty() {
                input.append(&mut later);
            } else if self.stream.read_buf(&mut input).await? == 0 {
                return Ok(());
            }
        }
    }

    async fn answer(&mut self, request: &[&[u8]], later: &mut Vec<u8>) -> io::Result<()> {
        let reply = match request {
            [] => Vec::new(),
            [name] if name.eq_ignore_ascii_case(b"STATUS") => {
                let status = self.registry.status().to_string();
                format!("${}\r\n{status}\r\n", status.len()).into()
            }
            // A failed call, as after a panic, fails only its own request.
            _ => match self.commands.run(request) {
                Ok(Response::Reply(reply)) => reply,
                Ok(Response::Wait(timeout)) => self.wait(request, timeout, later).await?,
                Err(failure) => error(failure),
            },
        };
        self.output.extend_from_slice(&reply);
        if self.output.len() > BUFFER { self.flush().await } else { Ok(()) }
    }

    /// Waits for the reply to a blocking command. It keeps reading from the connection meanwhile,
    /// to notice if the client goes away. Otherwise an item could be popped for a client that is
    /// gone.
    async fn wait(
        &mut self,
        request: &[&[u8]],
        timeout: Option<Duration>,
        later: &mut Vec<u8>,
    ) -> io::Result<Vec<u8>> {
        self.flush().await?;
        let gone = async {
            while later.len() <= MAX_REQUEST && self.stream.read_buf(later).await? > 0 {}
            Err(io::ErrorKind::ConnectionAborted.into())
        };
        tokio::select! {
            biased;
            error = gone => error,
            reply = self.commands.wait(request) => Ok(reply.unwrap_or_else(error)),
            () = tokio::time::sleep(timeout.unwrap_or(Duration::MAX)) => Ok(b"*-1\r\n".into()),
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.output).await?;
        self.output.clear();
        Ok(())
    }
}

fn error(message: impl Display) -> Vec<u8> {
    format!("-ERR {}\r\n", message.to_string().replace(['\r', '\n'], " ")).into()
}
