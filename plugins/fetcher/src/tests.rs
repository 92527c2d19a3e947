//! The class is tested alone, then in a registry, and last as a loaded plugin.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::task::{Context, Waker};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use objsys::{HostClass, Plugin, Registry};
use pollster::block_on;

use super::{Fetch, Fetcher};

/// No step takes this long. The limit only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);

/// A listener on the loopback address, and the URL of a page there.
fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/page", listener.local_addr().unwrap());
    (listener, url)
}

fn accept(listener: &TcpListener) -> BufReader<TcpStream> {
    let (stream, _) = listener.accept().unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    BufReader::new(stream)
}

/// The first line of the next request, or `None` once the client has closed the connection.
fn next_request(connection: &mut BufReader<TcpStream>) -> Option<String> {
    let head = connection.lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    head.reduce(|first, _| first)
}

/// Answers each request on one connection with its first line, until the client closes it.
fn serve() -> (String, JoinHandle<()>) {
    let (listener, url) = listen();
    let server = thread::spawn(move || {
        let mut connection = accept(&listener);
        while let Some(line) = next_request(&mut connection) {
            let response =
                format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{line}", line.len());
            connection.get_mut().write_all(response.as_bytes()).unwrap();
        }
    });
    (url, server)
}

const ANSWER: &[u8] = b"GET /page HTTP/1.1";

#[test]
fn it_fetches_a_page() {
    let (fetcher, (url, _)) = (Fetcher::new().unwrap(), serve());
    assert_eq!(block_on(fetcher.get(&url)).unwrap(), ANSWER);
    assert!(block_on(fetcher.get("not a URL")).is_err());
}

#[test]
fn a_call_that_is_dropped_closes_its_connection() {
    let (fetcher, (listener, url)) = (Fetcher::new().unwrap(), listen());
    let mut call = Box::pin(fetcher.get(&url));
    assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let mut connection = accept(&listener);
    assert!(next_request(&mut connection).is_some());
    drop(call);
    assert_eq!(next_request(&mut connection), None);
}

#[test]
fn it_is_constructed_and_called_through_a_handle() {
    let (registry, (url, _)) = (Registry::new(), serve());
    let class = HostClass::<Fetcher>::constructed::<dyn Fetch>();
    let fetch = registry.load::<dyn Fetch>("fetch", class).unwrap();
    assert_eq!(block_on(fetch.get(&url)).unwrap().unwrap(), ANSWER);
}

#[test]
#[ignore = "it builds tokio and hyper again; .ci/slow/tokio-plugin.sh runs it"]
fn each_version_unloads_with_its_runtime_and_its_connections() {
    let path = plugin_builder::rust("fetcher");
    // SAFETY: it is this package.
    let open = || unsafe { Plugin::open(&path) }.unwrap();
    let host_runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let registry = Registry::new();
    let fetch = registry.load::<dyn Fetch>("fetch", open()).unwrap();
    for _ in 0..10 {
        // The caller's executor may be the host's own tokio, or any other.
        let [(first, server), (second, other_server)] = [serve(), serve()];
        assert_eq!(host_runtime.block_on(fetch.get(&first)).unwrap().unwrap(), ANSWER);
        assert_eq!(block_on(fetch.get(&second)).unwrap().unwrap(), ANSWER);

        // The client keeps both connections open for reuse, so they close only when the old version
        // is destroyed.
        registry.swap("fetch", open()).unwrap();
        server.join().and(other_server.join()).unwrap();
    }
    registry.unload("fetch").unwrap().wait(PATIENCE).unwrap();
    let deadline = Instant::now() + PATIENCE;
    while !registry.status().retired.is_empty() {
        assert!(Instant::now() < deadline, "{}", registry.status());
        thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(registry.status().left_behind, []);
}
