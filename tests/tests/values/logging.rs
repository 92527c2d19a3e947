//! A plugin's events in the host's subscriber or logger.

use std::error::Error;
use std::fmt::{Debug, Write};
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use objsys::Registry;
use objsys_tests::{PATIENCE, looks_retired};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::reload;
use values_api::{Gauge, Talker};

use crate::support::{alone, fresh, image_of, load};

const SIGNED: &str = r#" plugin.name=str("values") plugin.version=str("1.2.3")"#;

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());
/// Every callsite of a plugin's that the subscriber has been shown, kept as subscribers may.
static CALLSITES: Mutex<Vec<&'static Metadata<'static>>> = Mutex::new(Vec::new());

/// The lines since the last call.
fn lines() -> Vec<String> {
    std::mem::take(&mut LINES.lock().unwrap())
}

struct Line(String);

macro_rules! typed {
    ($($method:ident: $name:literal $ty:ty,)*) => {$(
        fn $method(&mut self, field: &Field, value: $ty) {
            write!(self.0, " {field}={}({value:?})", $name).unwrap();
        }
    )*};
}

impl Visit for Line {
    typed! {
        record_i64: "i64" i64, record_u64: "u64" u64, record_i128: "i128" i128,
        record_u128: "u128" u128, record_f64: "f64" f64, record_bool: "bool" bool,
        record_str: "str" &str, record_bytes: "bytes" &[u8], record_debug: "debug" &dyn Debug,
        record_error: "error" &(dyn Error + 'static),
    }
}

fn is_a_plugins(metadata: &Metadata<'_>) -> bool {
    metadata.fields().field("plugin.name").is_some()
}

fn write_line(metadata: &Metadata<'_>, head: String, record: impl FnOnce(&mut Line)) {
    if is_a_plugins(metadata) {
        let mut line = Line(head);
        record(&mut line);
        LINES.lock().unwrap().push(line.0);
    }
}

struct Recorder;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let mut known = CALLSITES.lock().unwrap();
        if is_a_plugins(metadata) && !known.iter().any(|it| std::ptr::eq(*it, metadata)) {
            known.push(metadata);
        }
        Interest::always()
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let spans = context.event_scope(event).into_iter().flatten();
        let (spans, it) = (spans.map(|it| it.name()).collect::<Vec<_>>(), event.metadata());
        let head = format!("{} {} {spans:?}", it.level(), it.target());
        write_line(it, head, |line| event.record(line));
    }

    fn on_new_span(&self, span: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
        write_line(span.metadata(), "open".into(), |line| span.record(line));
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, S>) {
        let metadata = context.metadata(id).unwrap();
        write_line(metadata, "record".into(), |line| values.record(line));
    }

    fn on_close(&self, id: Id, context: Context<'_, S>) {
        write_line(context.metadata(&id).unwrap(), "close".into(), |_| {});
    }
}

/// Installs the recorder, and returns the way to change its filter.
fn subscribe() -> impl Fn(&str) {
    let (filter, handle) = reload::Layer::new(Targets::new().with_default(LevelFilter::INFO));
    let subscriber = tracing_subscriber::registry().with(Recorder).with(filter);
    tracing::subscriber::set_global_default(subscriber).unwrap();
    move |filter| handle.reload(filter.parse::<Targets>().unwrap()).unwrap()
}

#[test]
fn events_arrive_with_their_level_target_place_and_typed_fields() {
    alone(|| {
        let registry = Registry::new();
        // A subscriber may come after the plugin, and after its first events.
        let talker = load::<dyn Talker>(&registry);
        talker.speak().unwrap();
        _ = subscribe();
        talker.speak().unwrap();
        let traced = format!(
            "WARN talk::tracing [] message=debug(2 words) signed=i64(-1) unsigned=u64(2) \
             wide=i128({}) wider=u128({}) float=f64(0.5) flag=bool(true) text=str(\"é\") \
             bytes=bytes([97, 98]) debug=debug(Some(1)) error=error(\"{}\"){SIGNED}",
            i128::MIN,
            u128::MAX,
            std::fmt::Error,
        );
        let logged = format!(
            "INFO talk::log [] message=debug(1 word) count=u64(3) who=str(\"me\") \
             list=debug([1]){SIGNED}"
        );
        assert_eq!(lines(), [traced, logged]);
        for callsite in CALLSITES.lock().unwrap().iter() {
            assert_eq!(callsite.module_path(), Some("values::talker"));
            assert!(callsite.file().unwrap().ends_with("talker.rs") && callsite.line().is_some());
        }
    });
}

#[test]
fn events_and_spans_nest_under_the_hosts_span() {
    alone(|| {
        let (registry, _) = (Registry::new(), subscribe());
        let talker = load::<dyn Talker>(&registry);
        tracing::info_span!("outer").in_scope(|| talker.nest().unwrap());
        let expected = [
            format!("open early=i64(1){SIGNED}"),
            r#"record late=str("now")"#.into(),
            format!(r#"INFO talk ["inner", "outer"] message=debug(inside){SIGNED}"#),
            format!("INFO talk [] message=debug(root){SIGNED}"),
            format!(r#"INFO talk ["inner", "outer"] message=debug(under){SIGNED}"#),
            format!(r#"INFO talk ["outer"] message=debug(after){SIGNED}"#),
            "close".into(),
        ];
        assert_eq!(lines(), expected);
    });
}

#[test]
fn a_disabled_event_is_not_formatted_as_the_filter_changes() {
    alone(|| {
        let (registry, set_filter) = (Registry::new(), subscribe());
        let talker = load::<dyn Talker>(&registry);
        let filters = [
            ("info", 0),
            ("debug", 2),
            ("info,other=trace", 0),
            ("info,talk::log=debug", 1),
            ("info,talk::tracing=debug", 1),
            ("off", 0),
        ];
        for (filter, enabled) in filters {
            set_filter(filter);
            assert_eq!(talker.whisper(), Ok(enabled), "{filter}");
            assert_eq!(lines().len(), enabled as usize, "{filter}");
        }
    });
}

#[test]
fn the_filter_can_change_after_a_plugin_that_logged_is_unmapped() {
    alone(|| {
        let (registry, set_filter, plugin) = (Registry::new(), subscribe(), fresh());
        let image = image_of(&plugin);
        let talker = registry.load::<dyn Talker>("it", plugin).unwrap();
        talker.speak().unwrap();
        talker.nest().unwrap();
        let before = format!("{CALLSITES:?}");
        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        assert!(looks_retired(image));

        set_filter("trace");
        assert!(before.contains("talk::tracing"));
        assert_eq!(format!("{CALLSITES:?}"), before);
        assert_eq!(load::<dyn Talker>(&registry).whisper(), Ok(2));
    });
}

#[test]
fn swaps_add_no_callsites_and_a_load_keeps_little_in_the_plugin() {
    alone(|| {
        let (registry, _) = (Registry::new(), subscribe());
        let talker = load::<dyn Talker>(&registry);
        let gauge = registry.load::<dyn Gauge>("gauge", fresh()).unwrap();
        for _ in 0..20 {
            let plugin = fresh();
            registry.swap("it", &plugin).unwrap();
            registry.swap("gauge", plugin).unwrap();
            talker.speak().unwrap();
            talker.nest().unwrap();
            assert_eq!((lines().len(), CALLSITES.lock().unwrap().len()), (9, 7));
            let kept = gauge.balance().unwrap();
            assert!((1..256).contains(&kept), "{kept} bytes");
        }
    });
}

#[test]
fn past_the_budget_for_callsites_events_still_arrive() {
    alone(|| {
        let (registry, _) = (Registry::new(), subscribe());
        let talker = load::<dyn Talker>(&registry);
        talker.speak().unwrap();
        let spoken = lines();
        talker.flood(1000).unwrap();
        let flood = lines();
        assert_eq!(flood.len(), 1000);
        let last = format!("WARN objsys::plugin [] message=debug(flood n=999){SIGNED}");
        assert_eq!(flood[999], last);
        assert!((700..840).contains(&CALLSITES.lock().unwrap().len()));
        talker.speak().unwrap();
        assert_eq!(lines(), spoken);
    });
}

#[test]
fn a_value_that_logs_as_it_is_formatted_leaves_each_record_with_its_own_layers() {
    struct Named(&'static str);
    impl<S: Subscriber> Layer<S> for Named {
        fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
            LINES.lock().unwrap().push(format!("{} {}", self.0, event.metadata().target()));
        }

        fn on_new_span(&self, span: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
            LINES.lock().unwrap().push(format!("{} {}", self.0, span.metadata().target()));
        }
    }
    alone(|| {
        let registry = Registry::new();
        let talker = load::<dyn Talker>(&registry);
        let only = |targets: &str| targets.parse::<Targets>().unwrap();
        let layers = tracing_subscriber::registry()
            .with(Named("first").with_filter(only("outer,both")))
            .with(Named("second").with_filter(only("inner,both")));
        tracing::subscriber::set_global_default(layers).unwrap();
        talker.mutter().unwrap();
        let each = ["second inner", "first both", "second both", "first outer"];
        assert_eq!(lines(), each.repeat(3));
    });
}

#[test]
fn a_subscribers_panic_does_not_reach_the_plugin() {
    static EVENTS: AtomicUsize = AtomicUsize::new(0);
    struct Faulty;
    impl<S: Subscriber> Layer<S> for Faulty {
        fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
            EVENTS.fetch_add(1, Relaxed);
            panic!("the subscriber broke");
        }
    }
    alone(|| {
        let registry = Registry::new();
        let talker = load::<dyn Talker>(&registry);
        let subscriber = tracing_subscriber::registry().with(Faulty);
        let spoken = tracing::subscriber::with_default(subscriber, || talker.speak());
        assert_eq!((spoken, EVENTS.load(Relaxed)), (Ok(()), 2));
    });
}

#[test]
fn a_host_with_only_a_logger_gets_lines() {
    struct Logger;
    impl log::Log for Logger {
        fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
            metadata.target() != "talk::log"
        }

        fn log(&self, record: &log::Record<'_>) {
            if record.target().starts_with("talk") {
                let line = format!("{} {} {}", record.level(), record.target(), record.args());
                LINES.lock().unwrap().push(line);
            }
        }

        fn flush(&self) {}
    }
    alone(|| {
        let registry = Registry::new();
        let talker = load::<dyn Talker>(&registry);
        log::set_logger(&Logger).unwrap();
        log::set_max_level(log::LevelFilter::Info);
        assert_eq!(talker.whisper(), Ok(0));
        talker.nest().unwrap();
        assert_eq!(lines().len(), 4);

        log::set_max_level(log::LevelFilter::Debug);
        assert_eq!(talker.whisper(), Ok(1));
        let expected = r#"DEBUG talk::tracing psst plugin.name="values" plugin.version="1.2.3""#;
        assert_eq!(lines(), [expected]);
    });
}

#[test]
fn c_logs_through_the_table_and_its_bad_fields_are_left_out() {
    alone(|| {
        _ = subscribe();
        objsys_tests::open(plugin_builder::c("tests/tests/values/logging.c", &[]));
        let signed = r#" plugin.name=str("in-c") plugin.version=str("4")"#;
        let event = "WARN c\u{fffd} [\"attach\"] message=debug(hi\u{fffd}) n=i64(-5)";
        let expected = [format!("open{signed}"), format!("{event}{signed}")];
        assert_eq!(lines(), [&expected[0], &expected[1], "close"]);
    });
}
