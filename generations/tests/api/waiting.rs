//! Guards, and the ways to wait for them.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread;
use std::time::Duration;

use generations::__private::Entrance;
use generations::{Cell, Domain, Path, WaitError};

use crate::{BRIEF, Drops, LONG, Token, eventually, executor, on_both_paths};

const TIMED_OUT: Result<(), WaitError> = Err(WaitError::TimedOut);

#[test]
fn nested_guards_end_in_any_order() {
    on_both_paths(|builder| {
        let domain = builder.build();
        let (outer, inner) = (domain.enter(), domain.enter());
        assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT);
        drop(outer);
        assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT);
        drop(inner);
        assert_eq!(domain.synchronize_timeout(Duration::MAX), Ok(()));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_guard_may_end_on_another_thread_and_cpu() {
    use crate::os;
    on_both_paths(|builder| {
        let (domain, cpus) = (builder.build(), os::allowed_cpus());
        for (&from, &to) in cpus.iter().zip(cpus.iter().rev()).take(4) {
            thread::scope(|scope| {
                let enter = || {
                    os::pin(0, from);
                    domain.enter()
                };
                let guard = scope.spawn(enter).join().unwrap();
                assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT);
                scope.spawn(move || {
                    os::pin(0, to);
                    drop(guard);
                });
            });
            assert_eq!(domain.synchronize_timeout(LONG), Ok(()));
        }
    });
}

#[test]
fn domains_do_not_delay_each_other() {
    let (busy, idle) = (Domain::new(), Domain::new());
    let _guard = busy.enter();
    assert_eq!(idle.synchronize_timeout(Duration::ZERO), Ok(()));
    assert_eq!(busy.clone().synchronize_timeout(Duration::ZERO), TIMED_OUT);
}

#[test]
fn renewing_a_guard_lets_grace_periods_end() {
    on_both_paths(|builder| {
        let domain = builder.build();
        let mut guard = domain.enter();
        let period = domain.grace_period();
        assert_eq!(period.wait(BRIEF), TIMED_OUT);
        assert_eq!(period.has_ended(), Ok(false));
        eventually(|| {
            guard.renew();
            period.has_ended().unwrap()
        });
        assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT, "the guard is still open");
    });
}

#[test]
fn a_timeout_holds_while_another_thread_carries_the_token() {
    on_both_paths(|builder| {
        let domain = builder.stall_after(Duration::ZERO).build();
        let guard = domain.enter();
        thread::scope(|scope| {
            scope.spawn(|| domain.synchronize());
            eventually(|| domain.stats().stall.is_some());
            assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT);
            drop(guard);
        });
    });
}

#[test]
fn waiters_share_rounds() {
    on_both_paths(|builder| {
        let domain = builder.build();
        let guard = domain.enter();
        let periods: Vec<_> = (0..8).map(|_| domain.grace_period()).collect();
        thread::scope(|scope| {
            for period in &periods {
                scope.spawn(|| period.wait(LONG).unwrap());
            }
            assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT);
            drop(guard);
        });
        assert!((1..=2).contains(&domain.stats().rounds), "{:?}", domain.stats());
    });
}

#[test]
fn a_future_is_woken_when_the_guard_ends() {
    on_both_paths(|builder| {
        let domain = builder.build();
        let guard = domain.enter();
        let mut period = pin!(domain.grace_period());
        assert!(period.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let mut guard = Some(guard);
        // The new waker replaces the old one, and only then does the guard end.
        let outcome = executor::block_on(std::future::poll_fn(|context| {
            let outcome = period.as_mut().poll(context);
            guard.take();
            outcome
        }));
        assert_eq!(outcome, Ok(()));
    });
}

#[test]
fn a_cancelled_future_drops_its_waker() {
    struct Counted(#[expect(dead_code)] Token);
    impl Wake for Counted {
        fn wake(self: Arc<Self>) {
            panic!("the round cannot have ended");
        }
    }
    let (domain, drops) = (Domain::new(), Drops::default());
    let _guard = domain.enter();
    let mut period = Box::pin(domain.grace_period());
    let waker = Waker::from(Arc::new(Counted(drops.token())));
    assert!(period.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    drop(waker);
    assert_eq!(drops.count(), 0);
    drop(period);
    assert_eq!(drops.count(), 1);
}

#[test]
fn handles_are_small() {
    assert!(size_of::<Option<Domain>>() <= 32);
    assert!(size_of::<Cell<[u8; 1000]>>() <= 40);
}

#[test]
fn a_round_waits_for_a_guard_that_came_through_an_entrance() {
    on_both_paths(|builder| {
        let domain = builder.build();
        let Some(entrance) = Entrance::of(&domain) else {
            return assert_eq!(domain.path(), Path::Portable);
        };
        assert_eq!(domain.path(), Path::Tuned);
        // SAFETY: the domain outlives the guard.
        let guard = unsafe { entrance.enter() };
        assert_eq!(domain.synchronize_timeout(BRIEF), TIMED_OUT);
        drop(guard);
        assert_eq!(domain.synchronize_timeout(LONG), Ok(()));
    });
}
