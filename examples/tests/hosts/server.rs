//! `server`, with its plugin replaced while clients call.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

pub const PATIENCE: Duration = Duration::from_secs(60);

/// An example that watches a plugin and listens on loopback.
pub struct Server {
    child: Child,
    lines: Receiver<String>,
}

impl Server {
    pub fn start(example: &str, plugin: &Path) -> Self {
        let mut command = crate::example(example);
        command.arg(plugin).args(["--port", "0"]);
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let (output, (said, lines)) = (child.stdout.take().unwrap(), mpsc::channel());
        thread::spawn(move || {
            BufReader::new(output).lines().try_for_each(|it| said.send(it.unwrap()))
        });
        Self { child, lines }
    }

    /// The rest of its next line, which must begin with `words`.
    pub fn says(&self, words: &str) -> String {
        let line = self.lines.recv_timeout(PATIENCE).expect(words);
        line.strip_prefix(words).expect(&line).into()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = (self.child.kill(), self.child.wait());
    }
}

/// The body of a reply, which must have this status.
fn ask(address: &str, request: &str, status: u16) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with(&format!("HTTP/1.0 {status} ")), "{reply}");
    reply.split_once("\r\n\r\n").unwrap().1.into()
}

/// Another build: the same file with another greeting of the same length.
fn with_greeting(build: &[u8], greeting: &str) -> Vec<u8> {
    let place = build.windows(11).position(|it| it == b"Welcome to ").unwrap();
    let mut build = build.to_vec();
    build[place..][..7].copy_from_slice(greeting.as_bytes());
    build
}

#[test]
fn new_builds_go_in_with_the_count_and_no_request_fails() {
    let first = fs::read(plugin_builder::rust("visits")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("libvisits.so");
    let install = |build: &[u8]| {
        fs::write(file.with_extension("new"), build).unwrap();
        fs::rename(file.with_extension("new"), &file).unwrap();
    };
    install(&first);
    let server = Server::start("server", &file);
    server.says("loaded `site`");
    let address = server.says("serving on http://");
    assert_eq!(ask(&address, "GET /a", 200), "Welcome to /a, visitor 1\n");
    assert_eq!(ask(&address, "PUT /a", 405), "cannot PUT here\n");

    let visit = || {
        let body = ask(&address, "GET /", 200);
        let (greeting, number) = body.trim_end().split_once(" to /, visitor ").unwrap();
        (greeting.to_owned(), number.parse::<usize>().unwrap())
    };
    let mut numbers = vec![1];
    thread::scope(|scope| {
        // Dropping a sender stops its client, also in a panic.
        let client = |_| {
            let (stop, stopped) = mpsc::channel::<()>();
            let going = move || stopped.try_recv() == Err(mpsc::TryRecvError::Empty);
            let visits = std::iter::from_fn(move || going().then(|| visit().1));
            (stop, scope.spawn(|| visits.take(5_000).collect::<Vec<_>>()))
        };
        let (stops, clients): (Vec<_>, Vec<_>) = (0..2).map(client).unzip();
        let mut expect = |expected: &str| {
            let (greeting, number) = visit();
            assert_eq!(greeting, expected);
            numbers.push(number);
        };
        for greeting in (2..=6).map(|version| format!("Build {version}")) {
            install(&with_greeting(&first, &greeting));
            server.says("swapped `site`");
            expect(&greeting);
        }
        install(&first[..first.len() / 2]);
        server.says("refused a build");
        expect("Build 6");
        drop(stops);
        numbers.extend(clients.into_iter().flat_map(|it| it.join().unwrap()));
    });
    numbers.sort_unstable();
    assert!(numbers.iter().copied().eq(1..=numbers.len()), "a visit was lost or counted twice");

    let status = ask(&address, "GET /status", 200);
    let is_the_row = |line: &str| line.split_whitespace().take(3).eq(["site", "Handler", "6"]);
    assert!(status.lines().any(is_the_row), "{status}");
}
