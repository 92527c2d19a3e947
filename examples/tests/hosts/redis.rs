//! `redis`, with its plugin replaced while clients call. The ignored test needs `redis-tools`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{iter, thread};

use crate::server::{PATIENCE, Server};

/// The server, on a port that the system chose, and the file that it watches.
struct Redis {
    server: Server,
    port: String,
    folder: tempfile::TempDir,
    build: Vec<u8>,
}

impl Redis {
    fn start() -> Self {
        let build = fs::read(plugin_builder::rust("keyspace-commands")).unwrap();
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("db.so"), &build).unwrap();
        let server = Server::start("redis", &folder.path().join("db.so"));
        server.says("loaded `db`");
        Self { port: server.says("serving on 127.0.0.1:"), server, folder, build }
    }

    /// Installs a new build. The watcher compares builds by their contents, so adding one byte is
    /// enough.
    fn swap(&mut self) {
        self.build.push(0);
        fs::write(self.folder.path().join("new"), &self.build).unwrap();
        fs::rename(self.folder.path().join("new"), self.folder.path().join("db.so")).unwrap();
        self.server.says("swapped `db`");
    }

    fn connect(&self) -> Client {
        let stream = TcpStream::connect(format!("127.0.0.1:{}", self.port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Client(BufReader::new(stream))
    }

    /// Waits until this many pops are waiting in the current version.
    fn await_pops(&self, count: usize) {
        let (mut client, start) = (self.connect(), Instant::now());
        let row = |line: &str| {
            let words = Vec::from_iter(line.split_whitespace());
            matches!(words[..], ["db", "Commands", _, holds, ..] if holds == count.to_string())
        };
        while !client.ask("STATUS").lines().any(row) {
            assert!(start.elapsed() < PATIENCE, "there are not {count} pops");
            thread::sleep(Duration::from_millis(1));
        }
    }
}

struct Client(BufReader<TcpStream>);

impl Client {
    fn send(&mut self, bytes: &str) {
        self.0.get_mut().write_all(bytes.as_bytes()).unwrap();
    }

    /// A reply as text, with the items of an array separated by spaces.
    fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        match line.trim_end().split_at(1) {
            ("$" | "*", "-1") => "nil".into(),
            ("$", len) => {
                let mut bulk = vec![0; len.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bulk).unwrap();
                String::from_utf8(bulk).unwrap().strip_suffix("\r\n").unwrap().into()
            }
            ("*", len) => Vec::from_iter((0..len.parse().unwrap()).map(|_| self.reply())).join(" "),
            (_, text) => text.into(),
        }
    }

    fn ask(&mut self, request: &str) -> String {
        let words = request.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len()));
        self.send(&format!("*{}\r\n{}", words.clone().count(), String::from_iter(words)));
        self.reply()
    }
}

#[test]
fn commands_give_the_replies_that_redis_documents() {
    let redis = Redis::start();
    let mut client = redis.connect();
    let script = "ping=PONG; GET a=nil; SET a 1=OK; INCRBY a 9=10; DECR a=9; MSET b x c y=OK; \
        MGET a b z=9 x nil; INCR b=ERR value is not; EXISTS a b z=2; DEL a b c z=3; DBSIZE=0; \
        RPUSH l c d=2; LPUSH l b a=4; LRANGE l 0 -1=a b c d; LRANGE l -2 99=c d; LRANGE l 3 1=; \
        GET l=WRONGTYPE; LPOP l=a; RPOP l=d; BRPOP z l 0=l c; LLEN l=1; LPOP l=b; EXISTS l=0; \
        BLPOP l 0.01=nil; BLPOP l -1=ERR; RPUSH l a=1; SET l s=OK; LPUSH l a=WRONGTYPE; KEYS *=l; \
        HSET h f 1 g 2=2; HGET h g=2; SADD s a a=1; SPOP s=a; SPOP s=nil; ZADD z 2 b 1.5 a=2; \
        ZPOPMIN z=a 1.5; MSET a 1 b=ERR wrong number; NOPE=ERR unknown; FLUSHALL=OK; DBSIZE=0";
    for (request, expected) in script.split("; ").map(|step| step.split_once('=').unwrap()) {
        let reply = client.ask(request);
        let is_error = expected.starts_with("ERR") || expected == "WRONGTYPE";
        assert!(reply == expected || is_error && reply.starts_with(expected), "{request}: {reply}");
    }
    let status = client.ask("STATUS");
    let no_items = |line: &str| line.split_whitespace().eq(["list", "items", "db", "0", "0"]);
    assert!(status.lines().any(no_items), "{status}");

    client.send("PING inline\r\n\r\n*1\r\n$4\r\nPI");
    assert_eq!(client.reply(), "inline");
    client.send("NG\r\n*1\r\n$99999999999\r\n");
    assert_eq!([client.reply(), client.reply()], ["PONG", "ERR Protocol error: invalid length"]);
}

#[test]
fn new_builds_go_in_while_a_pop_waits_and_no_write_is_lost() {
    let mut redis = Redis::start();
    let (mut waiting, mut leaving) = (redis.connect(), redis.connect());
    leaving.send("BLPOP jobs 0\r\n");
    redis.await_pops(1);
    drop(leaving);
    redis.await_pops(0);
    waiting.send("BLPOP jobs 0\r\n");
    redis.await_pops(1);
    waiting.send("PING\r\n");

    let mut numbers: Vec<usize> = thread::scope(|scope| {
        // Dropping a sender stops its client, also in a panic.
        let client = |_| {
            let (mut client, (stop, stopped)) = (redis.connect(), mpsc::channel::<()>());
            let going = move || stopped.try_recv() == Err(mpsc::TryRecvError::Empty);
            let numbers =
                iter::from_fn(move || going().then(|| client.ask("INCR n").parse().unwrap()));
            (stop, scope.spawn(|| numbers.take(50_000).collect::<Vec<usize>>()))
        };
        let (stops, clients): (Vec<_>, Vec<_>) = (0..3).map(client).unzip();
        (0..5).for_each(|_| redis.swap());
        drop(stops);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    numbers.sort_unstable();
    assert!(numbers.iter().copied().eq(1..=numbers.len()), "an increment was lost or repeated");

    let mut client = redis.connect();
    assert_eq!(client.ask("GET n"), numbers.len().to_string());
    assert_eq!(client.ask("RPUSH jobs first second"), "2");
    assert_eq!([waiting.reply(), waiting.reply()], ["jobs first", "PONG"]);
    assert_eq!(client.ask("LRANGE jobs 0 -1"), "second");
}

#[test]
#[ignore = "needs redis-tools"]
fn the_real_redis_tools_work_through_swaps() {
    let mut redis = Redis::start();
    let port = redis.port.clone();
    let tool = |name: &str, arguments: &str| {
        let mut command = Command::new("timeout");
        command.args(["120", name, "-h", "127.0.0.1", "-p", &port]).args(arguments.split(' '));
        let output = command.output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(tool("redis-cli", "SET greeting hello"), "OK\n");
    thread::scope(|scope| {
        let pop = scope.spawn(|| tool("redis-cli", "BLPOP jobs 0"));
        redis.await_pops(1);
        // With no test named, it runs all that it has. An error reply makes it fail.
        let benchmark = scope.spawn(|| tool("redis-benchmark", "-n 1000 -c 10 --csv"));
        while !benchmark.is_finished() {
            redis.swap();
        }
        let table = benchmark.join().unwrap();
        assert!(table.contains("\"PING_INLINE\"") && table.contains("\"MSET"), "{table}");
        assert_eq!(tool("redis-cli", "LPUSH jobs done"), "1\n");
        assert_eq!(pop.join().unwrap(), "jobs\ndone\n");
    });
    assert_eq!(tool("redis-cli", "MGET greeting counter:__rand_int__"), "hello\n1000\n");
}
