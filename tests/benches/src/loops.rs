//! Timing for loops of a few instructions.
//!
//! Where such a loop lies in its cache line moves its time by whole cycles. Compilers align loops
//! to 16 bytes, so each is compiled four times, once for each place that it could land in.

use std::arch::asm;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::measure::{in_turn, on_threads, time};
use crate::report::{Report, duration};

pub const OFFSETS: usize = 4;
pub const METHOD: &str = "Each loop is compiled at four code offsets, 16 bytes apart. A time is \
    the mean over those of the median of 15 samples, which the contenders take in turn.";
const ROUNDS: usize = 15;
const SAMPLE: Duration = Duration::from_millis(1);

/// For a loop's threads to share, with a cache line to itself.
pub fn shared<T>(value: T) -> &'static T {
    Box::leak(Box::new(CachePadded::new(value)))
}

/// Sums `call(n)`, which is to be `n + 1`, for `n` from `calls` down to 1.
#[inline(always)]
pub fn repeat(calls: u64, mut call: impl FnMut(u64) -> u64) -> u64 {
    let (mut n, mut sum) = (calls, 0u64);
    while n != 0 {
        sum = sum.wrapping_add(call(n));
        n -= 1;
    }
    sum
}

/// A [`Loop`] whose body is inlined at each offset. What `$setup` declares is made once for each
/// sample, on the thread that takes it.
macro_rules! looped {
    ($name:expr, $({ $($setup:tt)* },)? |$n:ident| $call:expr) => {
        $crate::loops::Loop::new($name, #[inline(always)] move |calls| {
            $($($setup)*)?
            $crate::loops::repeat(calls, #[inline(always)] |$n| $call)
        })
    };
}
pub(crate) use looped;

pub struct Loop {
    pub name: &'static str,
    /// Takes the offset and the number of calls, and does as [`repeat`] does.
    pub body: Box<dyn Fn(usize, u64) -> u64 + Sync>,
}

#[inline(never)]
fn shifted<const NOPS: usize>(body: &impl Fn(u64) -> u64, calls: u64) -> u64 {
    // SAFETY: it does nothing.
    unsafe {
        asm!(".p2align 6", ".rept {}", "nop", ".endr", const NOPS, options(nomem, nostack));
    }
    body(calls)
}

impl Loop {
    pub fn new(name: &'static str, body: impl Fn(u64) -> u64 + Sync + 'static) -> Self {
        let body = Box::new(move |offset, calls| match offset {
            0 => shifted::<0>(&body, calls),
            1 => shifted::<16>(&body, calls),
            2 => shifted::<32>(&body, calls),
            _ => shifted::<48>(&body, calls),
        });
        Self { name, body }
    }

    /// Makes the calls, and checks their results.
    pub fn run(&self, offset: usize, calls: u64) {
        let sum = (self.body)(offset, calls);
        assert_eq!(sum, calls * (calls + 3) / 2, "{} is wrong", self.name);
    }

    /// How many calls take about as long as a sample should.
    fn calls_in_a_sample(&self, threads: usize) -> u64 {
        let nanoseconds = |calls| on_threads(threads, |_| time(|| self.run(0, calls)));
        let mut sizes = (4..).map(|power| 1 << power);
        let enough = |&calls: &u64| (0..3).all(|_| nanoseconds(calls) >= SAMPLE.as_nanos() as f64);
        sizes.find(enough).expect("calls take time")
    }
}

/// Nanoseconds for one call.
#[derive(Clone, Copy)]
pub struct Timing {
    pub mean: f64,
    pub best: f64,
    pub worst: f64,
}

/// Times each of `loops` on one thread and on two, and shows a table. Returns the two lists of means.
pub fn tabulate(report: &mut Report, loops: &[Loop]) -> [Vec<f64>; 2] {
    let means = |threads| compare(threads, loops).iter().map(|it| it.mean).collect();
    let times: [Vec<_>; 2] = [1, 2].map(means);
    let row = |(index, each): (usize, &Loop)| {
        vec![each.name.into(), duration(times[0][index]), duration(times[1][index])]
    };
    let rows: Vec<_> = loops.iter().enumerate().map(row).collect();
    report.table(&["A call", "One thread", "Two threads"], &rows);
    times
}

/// Times each of `loops` on `threads` threads at once.
pub fn compare(threads: usize, loops: &[Loop]) -> Vec<Timing> {
    let mut samplers = Vec::new();
    for each in loops {
        let calls = each.calls_in_a_sample(threads);
        samplers.extend((0..OFFSETS).map(|offset| {
            move || {
                on_threads(threads, |_| {
                    each.run(offset, calls / 8);
                    time(|| each.run(offset, calls)) / calls as f64
                })
            }
        }));
    }
    let samplers: Vec<_> = samplers.iter().map(|it| it as &dyn Fn() -> f64).collect();
    let timing = |offsets: &[f64]| Timing {
        mean: offsets.iter().sum::<f64>() / OFFSETS as f64,
        best: offsets.iter().copied().fold(f64::MAX, f64::min),
        worst: offsets.iter().copied().fold(0.0, f64::max),
    };
    let medians = in_turn(ROUNDS, &samplers);
    medians.chunks(OFFSETS).map(timing).collect()
}
