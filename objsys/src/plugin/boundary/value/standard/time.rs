//! Points in time, as their distance from the zero of their clock.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::value::converted::converted;

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// As in a `timespec`, the nanoseconds count forward even from a time before zero.
#[derive(crate::Value)]
pub struct Timestamp {
    secs: i64,
    nanos: u32,
}

impl Timestamp {
    /// Converts a distance from the clock's zero: `Ok` for a time after zero, and `Err` for a time
    /// before it.
    fn new(distance: Result<Duration, Duration>) -> Result<Self, Failure> {
        let nanos = |distance: Duration| distance.as_nanos().cast_signed();
        let total = distance.map_or_else(|before| -nanos(before), nanos);
        let secs = total.div_euclid(NANOS_PER_SECOND).try_into().map_err(|_| out_of_range())?;
        Ok(Self { secs, nanos: total.rem_euclid(NANOS_PER_SECOND) as u32 })
    }

    fn after<T>(
        self,
        zero: T,
        add: fn(&T, Duration) -> Option<T>,
        subtract: fn(&T, Duration) -> Option<T>,
    ) -> Result<T, Failure> {
        let step = if self.secs < 0 { subtract } else { add };
        let second = step(&zero, Duration::from_secs(self.secs.unsigned_abs()));
        second
            .and_then(|it| add(&it, Duration::from_nanos(self.nanos.into())))
            .ok_or_else(out_of_range)
    }
}

fn out_of_range() -> Failure {
    Failure::failed("a time is outside its clock's range")
}

/// The zero of the monotonic clock. Every image in the process computes the same value.
///
/// `std` has no constant for it. It is 2^63 seconds after the earliest possible `Instant`. On
/// Windows, where the seconds are unsigned, that is the middle of their range instead, so that a
/// [`Timestamp`] can still reach every `Instant`.
static MONOTONIC_ZERO: LazyLock<Instant> = LazyLock::new(|| {
    let now = Instant::now();
    let seconds = (0..64).rev().map(|bit| Duration::from_secs(1 << bit));
    let steps = seconds.chain((0..30).rev().map(|bit| Duration::from_nanos(1 << bit)));
    let earliest = steps.fold(now, |time, step| time.checked_sub(step).unwrap_or(time));
    earliest.checked_add(Duration::from_secs(1 << 63)).unwrap_or(earliest)
});

converted! {
    impl[] SystemTime as "SystemTime" => Timestamp {
        lend: |time, scope| {
            Timestamp::new(time.duration_since(UNIX_EPOCH).map_err(|it| it.duration()))?.__lend(scope)
        },
        lift: |time| time.after(UNIX_EPOCH, Self::checked_add, Self::checked_sub),
    }
    impl[] Instant as "Instant" => Timestamp {
        lend: |&time, scope| {
            let zero = *MONOTONIC_ZERO;
            Timestamp::new(time.checked_duration_since(zero).ok_or(zero - time))?.__lend(scope)
        },
        lift: |time| time.after(*MONOTONIC_ZERO, Self::checked_add, Self::checked_sub),
    }
}
