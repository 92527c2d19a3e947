//! The types of `std` go there and back unchanged, as do those of other crates that can be compared.

use std::io::{Read, Seek, Write};

use super::api::standard::*;
use super::property;
use crate::random::any;

macro_rules! echo_each {
    ($($name:ident: $ty:ty,)*) => {
        #[test]
        fn every_comparable_type_comes_back() {
            property::<dyn Comparable>(200, |it, rng| {$(
                let sent: ($ty,) = any(rng);
                assert_eq!(it.$name(7, sent.clone().0, 0.5).map(|it| (it,)), Ok(sent));
            )*});
        }
    };
}
crate::for_each_comparable!(echo_each);

#[test]
fn the_other_values_come_back() {
    property::<dyn Others>(5, |it, rng| {
        let heap = BinaryHeap::from(any::<Vec<u32>>(rng));
        assert_eq!(
            it.heap(7, heap.clone(), 0.5).unwrap().into_sorted_vec(),
            heap.into_sorted_vec()
        );
        assert_eq!(it.certain(7, Ok(3), 0.5), Ok(Ok(3)));
        let large: Arc<[u8; 4 << 20]> = Arc::<[u8]>::from(vec![9; 4 << 20]).try_into().unwrap();
        assert!(it.large(7, large.clone(), 0.5).unwrap() == large);
    });
}

#[test]
fn borrows_are_not_copied() {
    property::<dyn Uses>(2, |it, _| {
        let (path, os, c) = (Path::new("/a/b"), OsStr::new("os"), c"text");
        let expected = [path.as_os_str().as_encoded_bytes(), os.as_encoded_bytes(), c.to_bytes()];
        let owned = String::from("borrowed");
        let found = it.addresses(path, os, c, Cow::Borrowed(&owned));
        assert_eq!(found, Ok(expected.map(|text| text.as_ptr().addr())));

        let (mut a, mut b) = (1, 2);
        it.add_one(HashMap::from([("a", &mut a), ("b", &mut b)])).unwrap();
        assert_eq!((a, b), (2, 3));
    });
}

#[test]
fn both_sides_read_one_clock() {
    property::<dyn Uses>(2, |it, _| {
        let (before, (instant, time), after) = (Instant::now(), it.now().unwrap(), Instant::now());
        assert!(before <= instant && instant <= after);
        assert!(time > SystemTime::UNIX_EPOCH);
    });
}

fn chain(error: &(dyn Error + 'static)) -> Vec<String> {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.map(ToString::to_string).collect()
}

fn with_causes() -> anyhow::Error {
    anyhow::anyhow!("innermost").context("").context("outermost")
}

#[test]
fn errors_keep_their_kind_code_and_causes() {
    let makers: [fn() -> io::Error; 6] = [
        || io::Error::from_raw_os_error(libc::ENOENT),
        || io::Error::from_raw_os_error(-5),
        || io::ErrorKind::WouldBlock.into(),
        || io::empty().read_exact(&mut [0]).unwrap_err(),
        || io::Error::new(io::ErrorKind::TimedOut, "timed out"),
        || io::Error::new(io::ErrorKind::InvalidData, with_causes()),
    ];
    property::<dyn Others>(2, |it, _| {
        let facts = |error: io::Error| (error.kind(), error.raw_os_error(), chain(&error));
        for make in makers {
            assert_eq!(facts(it.io(7, make(), 0.5).unwrap()), facts(make()));
        }
        let expected = ["outermost", "", "innermost"];
        assert_eq!(chain(&*it.boxed(7, with_causes().into(), 0.5).unwrap()), expected);
        assert_eq!(chain(&*it.anyhow(7, with_causes(), 0.5).unwrap()), expected);
    });
}

#[test]
fn a_chain_of_causes_that_is_a_cycle_is_cut() {
    #[derive(Debug)]
    struct Cycle;
    impl std::fmt::Display for Cycle {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("again")
        }
    }
    impl Error for Cycle {
        fn source(&self) -> Option<&(dyn Error + 'static)> {
            Some(&Self)
        }
    }
    property::<dyn Others>(2, |it, _| {
        assert_eq!(chain(&*it.boxed(7, Box::new(Cycle), 0.5).unwrap()), ["again"; 128]);
    });
}

#[cfg(unix)]
mod system {
    use std::os::fd::AsFd;
    use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

    use super::*;

    pub fn borrow(file: &File) -> Borrowed<'_> {
        file.as_fd()
    }

    pub fn open_descriptors() -> usize {
        std::fs::read_dir("/dev/fd").unwrap().count()
    }

    pub fn pass_sockets(it: &objsys::Handle<dyn Others>) {
        let folder = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(folder.path().join("socket")).unwrap();
        let stream = UnixStream::connect(folder.path().join("socket")).unwrap();
        let (datagram, peer) = UnixDatagram::pair().unwrap();
        let sockets = (listener, stream, datagram);
        let (listener, stream, datagram) = it.sockets(7, sockets, 0.5).unwrap();
        exchange(stream, listener.accept().unwrap().0);
        assert_eq!((datagram.send(b"xy").unwrap(), peer.recv(&mut [0; 4]).unwrap()), (2, 2));
    }
}

#[cfg(windows)]
mod system {
    use std::os::windows::io::AsHandle;

    use super::*;

    pub fn borrow(file: &File) -> Borrowed<'_> {
        file.as_handle()
    }

    /// Handles are small multiples of four.
    pub fn open_descriptors() -> usize {
        unsafe extern "system" {
            safe fn GetHandleInformation(handle: usize, flags: &mut u32) -> i32;
        }
        (1..1024).filter(|index| GetHandleInformation(4 * index, &mut 0) != 0).count()
    }

    pub fn pass_sockets(it: &objsys::Handle<dyn Others>) {
        let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = udp.local_addr().unwrap();
        let udp = UdpSocket::from(it.sockets(7, udp.into(), 0.5).unwrap());
        assert_eq!(udp.local_addr().unwrap(), address);
    }
}

use system::open_descriptors;

fn exchange(mut writer: impl Write, mut reader: impl Read) {
    let mut byte = [0];
    writer.write_all(b"x").and_then(|()| reader.read_exact(&mut byte)).unwrap();
    assert_eq!(&byte, b"x");
}

#[test]
fn descriptors_come_back_and_none_is_left_open() {
    fn each(it: &objsys::Handle<dyn Others>) {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"abc").unwrap();
        let file = it.descriptor(7, it.file(7, file, 0.5).unwrap().into(), 0.5).unwrap();
        assert_eq!(File::from(file).stream_position().unwrap(), 3);

        let (reader, writer) = it.pipe(7, io::pipe().unwrap(), 0.5).unwrap();
        exchange(writer, reader);

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = udp.local_addr().unwrap();
        let (listener, stream, udp) = it.internet(7, (listener, stream, udp), 0.5).unwrap();
        exchange(stream, listener.accept().unwrap().0);
        assert_eq!(udp.local_addr().unwrap(), address);

        system::pass_sockets(it);
    }
    property::<dyn Others>(3, |it, _| {
        // The first socket may make the system open something for itself.
        each(it);
        let before = open_descriptors();
        each(it);
        assert_eq!(open_descriptors(), before);
    });
}

#[test]
fn a_plugin_opens_files_and_writes_to_borrowed_ones() {
    property::<dyn Uses>(3, |it, _| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let before = open_descriptors();
        let borrowed = system::borrow(file.as_file());
        assert_eq!(it.write(file.as_file(), "text", borrowed), Ok(format!("{borrowed:?}")));
        assert_eq!(io::read_to_string(it.open(file.path()).unwrap().unwrap()).unwrap(), "text");
        let below = file.path().join("below");
        let code = File::open(&below).unwrap_err().raw_os_error().unwrap();
        assert_eq!(it.open(&below).unwrap().unwrap_err().raw_os_error(), Some(code));
        assert_eq!(open_descriptors(), before);
    });
}
