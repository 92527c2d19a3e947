//! The policy against simulated callers, on a clock that the test moves.

use std::collections::{HashSet, VecDeque};

use super::*;
use crate::host::object::retired::HOLDS;

const STEP: Duration = Duration::from_millis(1);

/// A caller that makes one call after another.
struct Caller {
    method: u64,
    length: Duration,
    /// The call that it is in: its end, and its number unless it came before the gate.
    inside: Option<(Instant, Option<u64>)>,
    waited: Duration,
    longest_wait: Duration,
}

/// `count` callers, whose first calls began before the swap, evenly spread over `spread`.
struct Group {
    count: u32,
    method: u64,
    millis: u64,
    spread: f64,
}

fn group(count: u32, method: u64, millis: u64) -> Group {
    Group { count, method, millis, spread: 1.0 }
}

/// Returns when no call was inside, if that came within 10 s, and each group's longest wait.
fn simulate(groups: &[Group], max_delay: Duration) -> (Option<Duration>, Vec<Duration>) {
    let (start, counts) = (Instant::now(), Arc::new(Counts::new()));
    let mut taken = Vec::new();
    let mut hold = |holds: u64| {
        for counter in taken.split_off(taken.len().min(holds as usize)) {
            assert!(!counts.lifetime.drop_hold(counter, &HOLDS));
        }
        taken.resize_with(holds as usize, || counts.lifetime.add_hold(&HOLDS, || 0));
    };
    let callers = |group: &Group| {
        let length = Duration::from_millis(group.millis);
        Vec::from_iter((0..group.count).map(|index| {
            let age = length.mul_f64(group.spread * f64::from(index) / f64::from(group.count));
            let inside = Some((start + length - age - STEP, None));
            Caller {
                method: group.method,
                length,
                inside,
                waited: Duration::ZERO,
                longest_wait: Duration::ZERO,
            }
        }))
    };
    let mut groups = Vec::from_iter(groups.iter().map(callers));
    let mut holds = groups.iter().map(Vec::len).sum::<usize>() as u64;
    let (mut policy, clock, mut now) = (Policy::new(start), DelayClock::default(), start);
    let deadline = start + Duration::from_secs(10);
    while holds > 0 && now < deadline {
        if policy.stage(now) == Stage::Open {
            let bounds = Bounds { deadline, max_delay, allowance: 16 * STEP };
            policy.begin_attempt(vec![counts.clone()], bounds, now);
            policy.begin_watching();
            hold(holds);
        }
        for caller in groups.iter_mut().flatten() {
            if let Some((_, number)) = caller.inside.take_if(|(end, _)| *end <= now) {
                holds -= 1;
                hold(holds);
                number.map(|number| policy.leave(number, false, clock, now));
            }
            let call =
                Arrival { method: caller.method, version: counts.id(), ..Arrival::default() };
            if caller.inside.is_some() {
            } else if policy.lets_in(&call, now) {
                holds += 1;
                hold(holds);
                caller.inside =
                    Some((now + caller.length, Some(policy.enter(call, false, clock, now))));
                caller.waited = Duration::ZERO;
            } else {
                caller.waited += STEP;
                caller.longest_wait = caller.longest_wait.max(caller.waited);
            }
        }
        now += STEP;
    }
    let longest = |group: &Vec<Caller>| group.iter().map(|it| it.longest_wait).max().unwrap();
    ((holds == 0).then(|| now - start), groups.iter().map(longest).collect())
}

#[test]
fn overlapping_calls_are_out_within_twice_their_length() {
    for millis in [100, 500, 2000, 4000] {
        for spread in [0.0, 0.1, 0.5, 1.0] {
            let (took, _) = simulate(&[Group { spread, ..group(8, 1, millis) }], Duration::MAX);
            assert!(
                took.unwrap() <= Duration::from_millis(2 * millis),
                "{millis} {spread} {took:?}"
            );
        }
    }
}

#[test]
fn a_call_that_outlasts_the_deadline_delays_nobody() {
    for method in [1, 2] {
        let outcome = simulate(&[group(64, 1, 5), group(1, method, 30_000)], Duration::MAX);
        assert_eq!(outcome, (None, vec![Duration::ZERO; 2]));
    }
}

#[test]
fn a_drain_that_would_pass_a_limit_is_not_begun() {
    for (millis, max_delay) in [(4500, Duration::MAX), (500, 100 * STEP)] {
        let (_, waits) = simulate(&[group(64, 1, 5), group(8, 2, 3 * millis / 2)], max_delay);
        assert_eq!(waits, [Duration::ZERO; 2]);
    }
}

#[test]
fn quick_calls_flow_while_long_ones_drain() {
    let (took, waits) = simulate(&[group(64, 1, 5), group(8, 2, 2000)], Duration::MAX);
    assert!(took.unwrap() <= Duration::from_secs(4));
    assert!(waits[0] <= 10 * STEP && waits[1] > 1000 * STEP, "{waits:?}");
}

#[test]
fn long_calls_among_the_quick_ones_of_a_method_are_drained_too() {
    let (took, _) = simulate(&[group(64, 1, 5), group(8, 1, 1000)], Duration::MAX);
    assert!(took.unwrap() <= Duration::from_millis(2100), "{took:?}");
}

#[test]
fn one_long_call_is_forgotten_once_it_is_over() {
    let (start, clock) = (Instant::now(), DelayClock::default());
    let (mut policy, call, mut now) = (Policy::new(start), Arrival::default(), start);
    for millis in std::iter::once(6000).chain([5; 512]) {
        let number = policy.enter(call, false, clock, now);
        now += Duration::from_millis(millis);
        policy.leave(number, false, clock, now);
    }
    assert_eq!(policy.length(&call), 5 * STEP);
}

#[test]
fn time_in_which_a_future_is_not_polled_is_no_part_of_its_length() {
    let (start, clock) = (Instant::now(), DelayClock::default());
    let (mut policy, call) = (Policy::new(start), Arrival::default());
    let number = policy.enter(call, false, clock, start);
    policy.polled(number, Waker::noop().clone(), start);
    assert_eq!(policy.probe(start + 10 * STEP).len(), 1);
    policy.polled(number, Waker::noop().clone(), start + 900 * STEP);
    policy.leave(number, false, clock, start + 900 * STEP);
    assert_eq!(policy.length(&call), 10 * STEP);
}

/// Eight callers each queue a job for a worker and wait for it. Every job calls the same method.
#[test]
fn a_worker_that_the_calls_inside_wait_for_is_delayed_only_once() {
    const WORKER: u64 = 8;
    for job in [1, 5, 50, 200].map(|millis| millis * STEP) {
        let (start, clock) = (Instant::now(), DelayClock::default());
        let call = |thread| Arrival { thread: Some(thread), ..Arrival::default() };
        let (mut policy, mut now) = (Policy::new(start), start);
        let (mut outside, mut delayed) = (Vec::from_iter(0..WORKER), HashSet::<u64>::new());
        let (mut queue, mut working) = (VecDeque::new(), None);
        let swap_begins = start + 20 * job;
        while now <= swap_begins || !queue.is_empty() {
            assert!(now < swap_begins + 40 * job + 20 * STEP, "{job:?}");
            if now == swap_begins {
                let (deadline, max_delay) = (now + 1000 * job, Duration::MAX);
                policy.begin_attempt(
                    vec![],
                    Bounds { deadline, max_delay, allowance: 16 * STEP },
                    now,
                );
                policy.begin_watching();
            }
            if let Some((_, inner)) = working.take_if(|(end, _)| *end <= now) {
                let (caller, outer) = queue.pop_front().unwrap();
                policy.leave(inner, false, clock, now);
                policy.leave(outer, false, clock, now);
                outside.push(caller);
            }
            // The gate releases all the waiting calls at once, before any of them enters.
            let worker = (working.is_none() && !queue.is_empty()).then_some(WORKER);
            let (admitted, refused): (Vec<_>, Vec<_>) =
                outside.drain(..).chain(worker).partition(|&it| policy.lets_in(&call(it), now));
            for thread in admitted {
                let number = policy.enter(call(thread), delayed.remove(&thread), clock, now);
                match thread {
                    WORKER => working = Some((now + job, number)),
                    caller => queue.push_back((caller, number)),
                }
            }
            delayed.extend(&refused);
            outside.extend(refused.into_iter().filter(|&thread| thread != WORKER));
            now += STEP;
        }
    }
}

#[test]
fn a_thread_that_is_taken_for_a_helper_is_delayed_again_once_the_late_calls_have_left() {
    let (start, clock) = (Instant::now(), DelayClock::default());
    let at = |millis| start + millis * STEP;
    let call = |method, thread| Arrival { method, thread: Some(thread), ..Arrival::default() };
    let (slow, quick, mut policy) = (call(1, 1), call(2, 2), Policy::new(start));
    let run = |policy: &mut Policy, call, was_delayed, from, to| {
        let number = policy.enter(call, was_delayed, clock, at(from));
        policy.leave(number, false, clock, at(to));
    };
    run(&mut policy, slow, false, 0, 50);
    run(&mut policy, quick, false, 50, 51);
    let stalled = policy.enter(quick, false, clock, at(51));
    let bounds = Bounds { deadline: at(10_000), max_delay: Duration::MAX, allowance: 16 * STEP };
    policy.begin_attempt(vec![], bounds, at(51));
    policy.begin_watching();
    assert!(!policy.lets_in(&slow, at(51)));

    run(&mut policy, slow, true, 60, 62);
    assert!(policy.lets_in(&slow, at(62)));
    let helping = policy.enter(slow, false, clock, at(62));
    policy.leave(stalled, false, clock, at(70));
    assert!(policy.lets_in(&quick, at(71)));
    policy.enter(quick, false, clock, at(71));
    policy.leave(helping, false, clock, at(72));
    assert!(!policy.lets_in(&slow, at(72)));
}
