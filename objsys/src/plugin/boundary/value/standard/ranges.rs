//! Ranges, their bounds, and `ControlFlow`.

use std::ops::{
    self, ControlFlow, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo,
    RangeToInclusive,
};

use crate::plugin::boundary::value::converted::{Inline, converted, lend_as};

#[derive(crate::Value)]
pub enum Bound<T> {
    Included(T),
    Excluded(T),
    Unbounded,
}

#[derive(crate::Value)]
pub enum Flow<B, C> {
    Break(B),
    Continue(C),
}

converted! {
    impl[T: Value] Range<T> as "Range<{}>" => (T, T) {
        lend: |range, scope| (Inline(&range.start), Inline(&range.end)).__lend(scope),
        lift: |(start, end)| Ok(start..end),
    }
    // The flag says that the range was iterated to its end, which its bounds do not show.
    impl[T: Value] RangeInclusive<T> as "RangeInclusive<{}>" => (T, T, bool) {
        lend: |range, scope| {
            let is_exhausted = matches!(range.end_bound(), ops::Bound::Excluded(_));
            (Inline(range.start()), Inline(range.end()), is_exhausted).__lend(scope)
        },
        lift: |(start, end, is_exhausted)| match (is_exhausted, T::EXHAUST) {
            (false, _) => Ok(start..=end),
            (true, Some(exhaust)) => Ok(exhaust(start..=end)),
            (true, None) => Err(Failure::failed("this range cannot be passed once it is used up")),
        },
    }
    impl[T: Value] RangeFrom<T> as "RangeFrom<{}>" => (T,) {
        lend: |range, scope| (Inline(&range.start),).__lend(scope),
        lift: |(start,)| Ok(start..),
    }
    impl[T: Value] RangeTo<T> as "RangeTo<{}>" => (T,) {
        lend: |range, scope| (Inline(&range.end),).__lend(scope),
        lift: |(end,)| Ok(..end),
    }
    impl[T: Value] RangeToInclusive<T> as "RangeToInclusive<{}>" => (T,) {
        lend: |range, scope| (Inline(&range.end),).__lend(scope),
        lift: |(end,)| Ok(..=end),
    }
    impl[] RangeFull as "RangeFull" => () {
        lend: |_, scope| ().__lend(scope),
        lift: |()| Ok(..),
    }
    impl[T: Value] ops::Bound<T> as "Bound<{}>" => Bound<T> {
        lend: |bound, scope| {
            let parts = match bound {
                Self::Included(value) => Bound::Included(Inline(value)),
                Self::Excluded(value) => Bound::Excluded(Inline(value)),
                Self::Unbounded => Bound::Unbounded,
            };
            lend_as::<Bound<T>, _>(parts, scope)
        },
        lift: |bound| Ok(match bound {
            Bound::Included(value) => Self::Included(value),
            Bound::Excluded(value) => Self::Excluded(value),
            Bound::Unbounded => Self::Unbounded,
        }),
    }
    impl[B: Value, C: Value] ControlFlow<B, C> as "ControlFlow<{}, {}>" => Flow<B, C> {
        lend: |flow, scope| {
            let parts = match flow {
                Self::Break(value) => Flow::Break(Inline(value)),
                Self::Continue(value) => Flow::Continue(Inline(value)),
            };
            lend_as::<Flow<B, C>, _>(parts, scope)
        },
        lift: |flow| Ok(match flow {
            Flow::Break(value) => Self::Break(value),
            Flow::Continue(value) => Self::Continue(value),
        }),
    }
}
