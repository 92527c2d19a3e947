//! Reports of rounds that take too long.

use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use generations::{Domain, WaitError};
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::{BRIEF, LONG, eventually, isolated, on_both_paths};

const SOON: Duration = Duration::from_millis(5);

#[test]
fn reports_give_the_cpu_the_count_and_the_age_at_widening_intervals() {
    on_both_paths(|builder| {
        let (send, reports) = mpsc::channel();
        let (builder, cpu) = cfg_select! {
            all(target_os = "linux", not(objsys_plain)) => {
                (builder, *crate::os::allowed_cpus().last().unwrap())
            }
            _ => { (builder.cpu_slots(1), 0) }
        };
        let domain = builder.stall_after(SOON).on_stall(move |stall| _ = send.send(*stall)).build();
        let enter = || {
            #[cfg(all(target_os = "linux", not(objsys_plain)))]
            crate::os::pin(0, cpu);
            [domain.enter(), domain.enter(), domain.enter()]
        };
        let guards = thread::scope(|scope| scope.spawn(enter).join().unwrap());
        // The reports go on after the waiter has given up.
        assert_eq!(domain.synchronize_timeout(Duration::ZERO), Err(WaitError::TimedOut));

        let mut due = SOON;
        for _ in 0..4 {
            let stall = reports.recv_timeout(LONG).unwrap();
            assert_eq!((stall.cpu, stall.count), (cpu, 3));
            assert!(stall.age >= due, "{stall}, before {due:?}");
            due = 2 * stall.age;
        }
        let stats = domain.stats();
        assert!(stats.stall_reports >= 4);
        assert!(
            stats.stall.unwrap().to_string().ends_with(&format!("3 guards entered on CPU {cpu}"))
        );

        drop(guards);
        eventually(|| domain.stats().stall.is_none());
    });
}

#[test]
fn a_handler_may_use_the_domain_and_panic() {
    static DOMAIN: OnceLock<Domain> = OnceLock::new();
    let (send, seen) = mpsc::channel();
    let builder = Domain::builder().stall_after(SOON).on_stall(move |_| {
        let domain = DOMAIN.get().unwrap();
        drop(domain.enter());
        _ = send.send(domain.stats().stall.is_some());
        panic!("on purpose");
    });
    let domain = DOMAIN.get_or_init(|| builder.build());
    let guard = domain.enter();
    let waiter = thread::spawn(|| domain.synchronize());
    assert_eq!(seen.recv_timeout(LONG), Ok(true));
    drop(guard);
    waiter.join().unwrap();
}

/// Keeps the field names of each warning.
#[derive(Default)]
struct Warnings(Arc<Mutex<Vec<Vec<&'static str>>>>);

impl Subscriber for Warnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() == Level::WARN
    }
    fn event(&self, event: &Event<'_>) {
        self.0.lock().unwrap().push(event.fields().map(|field| field.name()).collect());
    }
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[test]
fn a_stall_is_a_tracing_warning() {
    isolated(&[], || {
        let subscriber = Warnings::default();
        let warnings = Arc::clone(&subscriber.0);
        tracing::subscriber::set_global_default(subscriber).unwrap();
        let domain = Domain::builder().stall_after(SOON).build();
        let _guard = domain.enter();
        assert!(domain.synchronize_timeout(BRIEF).is_err());
        eventually(|| !warnings.lock().unwrap().is_empty());
        assert_eq!(warnings.lock().unwrap()[0], ["message", "cpu", "count", "age"]);
    });
}
