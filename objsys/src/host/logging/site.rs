//! The host's copies of plugins' callsites.
//!
//! `tracing` keeps every callsite until the process ends, which is longer than a plugin stays
//! mapped. So the host copies each callsite's description once, and every plugin and version with
//! the same description shares the copy. A budget limits the memory that the copies take.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use tracing_core::callsite::{self, Callsite, Identifier};
use tracing_core::dispatcher::get_default;
use tracing_core::field::FieldSet;
use tracing_core::{Interest, Kind, Level, LevelFilter, Metadata};

use crate::plugin::abi::Slice;
use crate::plugin::abi::logging::{self as abi, Description};

/// The bytes that all sites together may take: enough for about 10,000.
const BUDGET: usize = 8 << 20;

/// The fields that the host adds after a site's own fields.
pub const SIGNATURE: [&str; 2] = ["plugin.name", "plugin.version"];

const LEVELS: [(Level, log::Level); 5] = [
    (Level::ERROR, log::Level::Error),
    (Level::WARN, log::Level::Warn),
    (Level::INFO, log::Level::Info),
    (Level::DEBUG, log::Level::Debug),
    (Level::TRACE, log::Level::Trace),
];

const NEVER: u8 = 0;
const SOMETIMES: u8 = 1;
const ALWAYS: u8 = 2;

/// Everything that identifies a site.
#[derive(PartialEq, Hash)]
pub struct Key<'a> {
    /// An index into [`LEVELS`].
    level: usize,
    line: u32,
    is_span: bool,
    /// The name, target, module and file.
    texts: [&'a [u8]; 4],
    fields: Vec<&'a [u8]>,
}

impl<'a> Key<'a> {
    /// # Safety
    ///
    /// `description` and everything that it points to are valid, as the ABI requires.
    pub unsafe fn new(description: &'a Description) -> Self {
        let it = description;
        // SAFETY: the caller's promise.
        unsafe {
            let fields = it.fields.items::<Slice>();
            Self {
                level: (it.level as usize).clamp(1, LEVELS.len()) - 1,
                line: it.line,
                is_span: it.is_span,
                texts: [it.name, it.target, it.module, it.file].map(|text| text.items()),
                fields: fields.iter().map(|name| name.items()).collect(),
            }
        }
    }

    /// An upper bound on the bytes that a site for this key takes. A byte that is not UTF-8 takes
    /// four: itself, and a replacement character.
    fn cost(&self) -> usize {
        let texts = self.texts.iter().chain(&self.fields);
        let cost = |text: &&[u8]| text.len() * if text.is_ascii() { 1 } else { 4 };
        size_of::<Site>() + texts.map(|text| cost(text) + 48).sum::<usize>()
    }
}

pub struct Site {
    key: Key<'static>,
    /// Whether this is the shared substitute for the sites that did not fit in the budget.
    pub is_overflow: bool,
    /// It is set before the site is shared. It cannot be set at construction, because it contains
    /// the site's own address.
    metadata: OnceLock<Metadata<'static>>,
    /// The subscriber's cached interest. It publishes no other data, so `Relaxed` is enough.
    interest: AtomicU8,
    /// The next site in its bucket.
    next: Link,
}

type Link = OnceLock<&'static Site>;

impl Site {
    /// Finds or makes the site for `key`. Once the budget is spent, a new event gets a shared
    /// substitute site, and a new span gets `None`.
    pub fn find(key: &Key<'_>) -> Option<&'static Self> {
        static BUCKETS: [Link; 2048] = [const { OnceLock::new() }; 2048];
        static OVERFLOW: [Link; LEVELS.len()] = [const { OnceLock::new() }; LEVELS.len()];
        // This count publishes no other data, so `Relaxed` is enough.
        static SPENT: AtomicUsize = AtomicUsize::new(0);

        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        let mut link = &BUCKETS[hasher.finish() as usize % BUCKETS.len()];
        while link.get().is_some() || SPENT.load(Relaxed) + key.cost() <= BUDGET {
            let site = Self::fill(link, || {
                SPENT.fetch_add(key.cost(), Relaxed);
                Self::leak(key, false)
            });
            if site.key == *key {
                return Some(site);
            }
            link = &site.next;
        }
        let stand_in = Key {
            level: key.level,
            line: 0,
            is_span: false,
            texts: [b"event", b"objsys::plugin", b"", b""],
            fields: vec![b"message"],
        };
        (!key.is_span).then(|| Self::fill(&OVERFLOW[key.level], || Self::leak(&stand_in, true)))
    }

    /// Returns the site in `link`. If `link` is empty, this first makes a site and registers it
    /// with `tracing`.
    fn fill(link: &Link, make: impl FnOnce() -> &'static Self) -> &'static Self {
        let mut is_new = false;
        let site = *link.get_or_init(|| {
            is_new = true;
            make()
        });
        // Registering runs the subscriber's code. So it happens outside `get_or_init`, where it
        // cannot keep other threads waiting for the link.
        if is_new {
            callsite::register(site);
        }
        site
    }

    fn leak(key: &Key<'_>, is_overflow: bool) -> &'static Self {
        let copy = |bytes: &[u8]| &*bytes.to_vec().leak();
        let text = |bytes: &'static [u8]| {
            str::from_utf8(bytes)
                .unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned().leak())
        };
        let site: &'static Self = Box::leak(Box::new(Self {
            key: Key {
                texts: key.texts.map(copy),
                fields: key.fields.iter().copied().map(copy).collect(),
                ..*key
            },
            is_overflow,
            metadata: OnceLock::new(),
            interest: AtomicU8::new(SOMETIMES),
            next: OnceLock::new(),
        }));
        let [name, target, module, file] = site.key.texts.map(text);
        let fields = site.key.fields.iter().copied().map(text).chain(SIGNATURE);
        let known = |text: &'static str| Some(text).filter(|text| !text.is_empty());
        site.metadata.get_or_init(|| {
            Metadata::new(
                name,
                target,
                LEVELS[key.level].0,
                known(file),
                Some(key.line).filter(|line| *line != 0),
                known(module),
                FieldSet::new(fields.collect::<Vec<_>>().leak(), Identifier(site)),
                if key.is_span { Kind::SPAN } else { Kind::EVENT },
            )
        });
        site
    }

    /// # Safety
    ///
    /// `site` is null, or the address of a `Site`.
    pub unsafe fn from_abi(site: abi::Site) -> Option<&'static Self> {
        // SAFETY: the caller's promise, and sites are never freed.
        unsafe { site.0.cast::<Self>().as_ref() }
    }

    pub fn metadata(&self) -> &Metadata<'static> {
        self.metadata.get().expect("set by `leak`")
    }

    pub fn log_metadata(&self) -> log::Metadata<'static> {
        log::Metadata::builder()
            .level(LEVELS[self.key.level].1)
            .target(self.metadata().target())
            .build()
    }

    /// The names of the plugin's own fields.
    pub fn fields(&self) -> &[&'static [u8]] {
        &self.key.fields
    }

    /// Whether the site is enabled, by the same test that `tracing`'s macros use. With
    /// `always_ask`, the subscriber is asked even if it has said that it wants every record of this
    /// site.
    pub fn is_enabled(&self, always_ask: bool) -> bool {
        *self.metadata().level() <= LevelFilter::current()
            && match self.interest.load(Relaxed) {
                NEVER => false,
                ALWAYS if !always_ask => true,
                _ => get_default(|dispatch| dispatch.enabled(self.metadata())),
            }
    }
}

impl Callsite for Site {
    fn set_interest(&self, interest: Interest) {
        let interest = match (interest.is_never(), interest.is_always()) {
            (true, _) => NEVER,
            (_, true) => ALWAYS,
            _ => SOMETIMES,
        };
        self.interest.store(interest, Relaxed);
    }

    fn metadata(&self) -> &Metadata<'_> {
        self.metadata()
    }
}
