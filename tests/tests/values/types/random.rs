//! Seeded values of the types of `std` and of other crates, odd ones included.

use std::hash::{BuildHasher, Hash};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4, SocketAddrV6};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use http::HeaderValue;
use serde_json::Value as Json;

use super::api::standard::*;
use crate::random::{Random, any};

macro_rules! random {
    ($([$($generics:tt)*] $ty:ty = |$rng:pat_param| $make:expr;)*) => {$(
        impl<$($generics)*> Random for $ty {
            fn random($rng: &mut Rng) -> Self {
                $make
            }
        }
    )*};
}

macro_rules! owners {
    ($($text:ty: $owned:ty),*) => {$(
        random! {
            [] Box<$text> = |rng| any::<$owned>(rng).into();
            [] Arc<$text> = |rng| any::<$owned>(rng).into();
            [] Cow<'static, $text> = |rng| any::<$owned>(rng).into();
        }
    )*};
}

owners!(str: String, OsStr: OsString, Path: PathBuf, CStr: CString);

fn collect<T: Random, C: FromIterator<T>>(rng: &mut Rng) -> C {
    any::<Vec<T>>(rng).into_iter().collect()
}

fn pick<T, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    rng.choice(choices).unwrap()
}

/// A time as far as possible before or after `zero`, or anywhere between.
fn time<T: Copy>(rng: &mut Rng, zero: T, steps: [fn(&T, Duration) -> Option<T>; 2]) -> T {
    let distance = Duration::new(any::<u64>(rng) >> rng.u32(..64), rng.u32(..1_000_000_000));
    let distance = pick(rng, [distance, distance, Duration::from_secs(1 << 63)]);
    pick(rng, steps)(&zero, distance).unwrap_or(zero)
}

#[cfg(unix)]
fn os_string(rng: &mut Rng) -> OsString {
    std::os::unix::ffi::OsStringExt::from_vec(any(rng))
}

/// Half of its units are surrogates, of which some are paired.
#[cfg(windows)]
fn os_string(rng: &mut Rng) -> OsString {
    let unit = |unit: u16| if unit & 1 == 0 { unit } else { 0xd800 | unit >> 5 };
    let units = Vec::from_iter(any::<Vec<u16>>(rng).into_iter().map(unit));
    std::os::windows::ffi::OsStringExt::from_wide(&units)
}

fn header_value(rng: &mut Rng) -> HeaderValue {
    let bytes = any::<Vec<u8>>(rng).into_iter().filter(|byte| *byte >= b' ' && *byte != 0x7f);
    let mut value = HeaderValue::try_from(Vec::from_iter(bytes)).unwrap();
    value.set_sensitive(rng.bool());
    value
}

const URIS: [&str; 7] =
    ["/", "*", "/a/b?c=d&e", "/?", "host.test:80", "http://host.test?x", "ws://me@[::1]:1/%20"];

random! {
    [A: Random, B: Random, C: Random] (A, B, C) = |rng| (any(rng), any(rng), any(rng));
    [A: Random, B: Random, C: Random, D: Random] (A, B, C, D) =
        |rng| (any(rng), any(rng), any(rng), any(rng));

    // Its items wrap round the end of its buffer.
    [T: Random] VecDeque<T> = |rng| {
        let mut deque: Self = collect::<T, _>(rng);
        deque.push_front(any(rng));
        deque
    };
    [T: Random] LinkedList<T> = |rng| collect::<T, _>(rng);
    [T: Random + Ord] BTreeSet<T> = |rng| collect::<T, _>(rng);
    [T: Random + Eq + Hash] HashSet<T> = |rng| collect::<T, _>(rng);
    [K: Random + Ord, V: Random] BTreeMap<K, V> = |rng| collect::<(K, V), _>(rng);
    [K: Random + Eq + Hash, V: Random, S: BuildHasher + Default] HashMap<K, V, S> =
        |rng| collect::<(K, V), _>(rng);
    [T: Random] Box<[T]> = |rng| collect::<T, _>(rng);
    [T: Random] Arc<[T]> = |rng| collect::<T, _>(rng);
    [T: Random] Arc<T> = |rng| Arc::new(any(rng));
    [] Cow<'static, [u8]> = |rng| if rng.bool() { Cow::Borrowed(b"abc") } else { collect::<u8, _>(rng) };
    [] Cow<'static, Tree> = |rng| Cow::Owned(any(rng));

    [] OsString = |rng| os_string(rng);
    [] PathBuf = |rng| any::<OsString>(rng).into();
    [] CString = |rng| any::<Vec<NonZero<u8>>>(rng).into();

    [] SystemTime = |rng| time(rng, UNIX_EPOCH, [Self::checked_add, Self::checked_sub]);
    [] Instant = |rng| time(rng, Self::now(), [Self::checked_add, Self::checked_sub]);
    [] IpAddr = |rng| any::<SocketAddr>(rng).ip();
    [] SocketAddr = |rng| {
        let (v4, port) = (Ipv4Addr::from_bits(any(rng)), any(rng));
        let v6 = [Ipv6Addr::from_bits(any(rng)), v4.to_ipv6_mapped()];
        let v6 = SocketAddrV6::new(pick(rng, v6), port, any(rng), any(rng));
        pick(rng, [SocketAddrV4::new(v4, port).into(), v6.into()])
    };

    [T: Random] Range<T> = |rng| any(rng)..any(rng);
    [] RangeInclusive<u8> = |rng| {
        let mut range = any(rng)..=any(rng);
        range.nth(rng.usize(..300));
        range
    };
    [T: Random] RangeFrom<T> = |rng| any(rng)..;
    [T: Random] RangeTo<T> = |rng| ..any(rng);
    [T: Random] RangeToInclusive<T> = |rng| ..=any(rng);
    [] RangeFull = |_| ..;
    [T: Random] Bound<T> = |rng| {
        let choices = [Self::Included(any(rng)), Self::Excluded(any(rng)), Self::Unbounded];
        pick(rng, choices)
    };
    [B: Random, C: Random] ControlFlow<B, C> =
        |rng| any::<Result<C, B>>(rng).map_or_else(Self::Break, Self::Continue);

    [] NonZero<u8> = |rng| Self::new(any(rng)).unwrap_or(Self::MIN);
    [] NonZero<u32> = |rng| Self::new(any(rng)).unwrap_or(Self::MIN);
    [] NonZero<i128> = |rng| Self::new(any(rng)).unwrap_or(Self::MIN);
    [T: Random] Reverse<T> = |rng| Self(any(rng));
    [T: Random] Saturating<T> = |rng| Self(any(rng));
    [T: Random] Wrapping<T> = |rng| Self(any(rng));
    [] Ordering = |rng| pick(rng, [Self::Less, Self::Equal, Self::Greater]);
    [] Shutdown = |rng| pick(rng, [Self::Read, Self::Write, Self::Both]);
    [] SeekFrom = |rng| {
        let choices = [Self::Start(any(rng)), Self::End(any(rng)), Self::Current(any(rng))];
        pick(rng, choices)
    };
    [] io::ErrorKind = |rng| {
        let system = io::Error::from_raw_os_error(rng.i32(0..140)).kind();
        pick(rng, [system, system, Self::InvalidData, Self::UnexpectedEof, Self::WriteZero])
    };
    [] PhantomData<str> = |_| Self;
    [] std::fmt::Error = |_| Self;

    [] Uuid = |rng| Self::from_u128(any(rng));
    [] Bytes = |rng| {
        let len = pick(rng, [0, 5, 40_000]);
        Self::from(vec![rng.u8(..); len + 1]).slice(1..)
    };
    [] BytesMut = |rng| collect::<u8, _>(rng);
    [] Json = |rng| match rng.u8(..8) {
        0 => Self::Null,
        1 => rng.bool().into(),
        2 => any::<u64>(rng).into(),
        3 => any::<i64>(rng).into(),
        4 => any::<f64>(rng).into(),
        5 => any::<String>(rng).into(),
        6 => Self::Array(any(rng)),
        _ => Self::Object(collect::<(String, Self), _>(rng)),
    };
    [] Method = |rng| pick(rng, ["GET", "PURGE", "A-METHOD-WITH-A-VERY-LONG-NAME"]).parse().unwrap();
    [] StatusCode = |rng| Self::from_u16(rng.u16(100..1000)).unwrap();
    [] Version =
        |rng| pick(rng, [Self::HTTP_09, Self::HTTP_10, Self::HTTP_11, Self::HTTP_2, Self::HTTP_3]);
    [] Uri = |rng| pick(rng, URIS).parse().unwrap();
    [] HeaderMap = |rng| {
        let mut map = Self::new();
        for _ in 0..rng.usize(..6) {
            map.append(pick(rng, ["cookie", "host", "x-custom"]), header_value(rng));
        }
        map
    };
}

random! {
    [] ParseIntError = |rng| pick(rng, ["", "z", "70000", "-70000", "0"]).parse::<NonZero<i16>>().unwrap_err();
    [] ParseFloatError = |rng| pick(rng, ["", "z"]).parse::<f64>().unwrap_err();
    [] ParseBoolError = |_| "z".parse::<bool>().unwrap_err();
    [] TryFromIntError = |rng| u16::try_from(pick(rng, [-5i32, 1 << 20])).unwrap_err();
    [] AddrParseError = |rng| pick(rng, [
        "z".parse::<IpAddr>().unwrap_err(),
        "z".parse::<Ipv6Addr>().unwrap_err(),
        "z".parse::<SocketAddrV4>().unwrap_err(),
    ]);
    [] FromUtf8Error = |rng| String::from_utf8([any(rng), vec![0xffu8], any(rng)].concat()).unwrap_err();
}
