//! Callbacks of any types, packed into one block of words.
//!
//! Consecutive callbacks of one type form a *run*. A run has a header of one word, followed by the
//! values that each closure has captured. So a closure that captures a box takes one word in a long
//! run, and two words on its own.

use std::mem::MaybeUninit;
use std::ptr;

/// The most callbacks in a batch.
pub(super) const MOST: usize = 256;
/// The most words that a closure may take. A larger one has to be boxed.
const LARGEST: usize = 3;

type Word = MaybeUninit<*const Kind>;

/// What all callbacks of one type have in common. A run's header is a pointer to its `Kind`. The
/// alignment leaves the pointer's low bits free, and those bits count the run's callbacks after the
/// first.
#[repr(align(256))]
struct Kind {
    call: unsafe fn(*const Word),
    words: usize,
}

const _: () = assert!(align_of::<Kind>() >= MOST);

const fn words<F>() -> usize {
    size_of::<F>().div_ceil(size_of::<Word>())
}

pub(super) const fn fits<F>() -> bool {
    words::<F>() <= LARGEST
}

#[inline(always)]
fn kind<F: FnOnce()>() -> *const Kind {
    /// # Safety
    ///
    /// `closure` points to an `F`, which is not used again.
    unsafe fn call<F: FnOnce()>(closure: *const Word) {
        // SAFETY: by the contract above.
        unsafe { closure.cast::<F>().read_unaligned()() }
    }
    const { &Kind { call: call::<F>, words: words::<F>() } }
}

/// A block of runs. Dropping a batch leaks its closures on purpose, because their grace period may
/// not have ended.
pub(super) struct Batch {
    /// Contains only whole runs. Its capacity never grows.
    words: Vec<Word>,
    len: usize,
    /// The kind of the last run, or null if the batch is empty. `header` is the index of that run's
    /// header.
    kind: *const Kind,
    header: usize,
}

// SAFETY: `push` accepts only closures that are `Send`, and a `Kind` is a constant.
unsafe impl Send for Batch {}

impl Default for Batch {
    /// A batch with no room, which allocates nothing.
    fn default() -> Self {
        Self { words: Vec::new(), len: 0, kind: ptr::null(), header: 0 }
    }
}

impl Batch {
    /// A batch with room for a run of this many boxes, and for any one closure that [`fits`].
    pub(super) fn with_room_for(boxes: usize) -> Self {
        Self { words: Vec::with_capacity(1 + boxes.max(LARGEST)), ..Self::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Gives the closure back if there is no room for it.
    #[inline(always)]
    pub(super) fn push<F: FnOnce() + Send + 'static>(&mut self, closure: F) -> Result<(), F> {
        let (kind, used) = (kind::<F>(), self.words.len());
        let begins_run = kind != self.kind;
        let start = used + usize::from(begins_run);
        if start + words::<F>() > self.words.capacity() || self.len == MOST {
            return Err(closure);
        }
        let block = self.words.as_mut_ptr();
        // SAFETY: the header and the closure are within the capacity, as just checked. If the
        // closure continues a run, that run's header has been written, and its count stays below
        // `MOST`.
        unsafe {
            if begins_run {
                (self.kind, self.header) = (kind, used);
                block.add(used).write(Word::new(kind));
            } else {
                let header = (*block.add(self.header)).assume_init_mut();
                *header = header.wrapping_byte_add(1);
            }
            block.add(start).cast::<F>().write_unaligned(closure);
            self.words.set_len(start + words::<F>());
        }
        self.len += 1;
        Ok(())
    }

    /// Empties the batch, and gives each callback to `each`, in order.
    #[inline]
    pub(super) fn drain(&mut self, mut each: impl FnMut(Callback<'_>)) {
        // The words are moved out of `self` first, so that a panic in `each` can only leak the
        // remaining callbacks, and cannot run one twice.
        let Self { mut words, .. } = std::mem::take(self);
        let mut rest = words.as_slice();
        while let [header, closures @ ..] = rest {
            // SAFETY: a run begins with a header, which points into a `Kind`.
            let (kind, more) = unsafe {
                let header = header.assume_init();
                let more = header.addr() % align_of::<Kind>();
                (&*header.wrapping_byte_sub(more), more)
            };
            rest = closures;
            for _ in 0..=more {
                let closure;
                (closure, rest) = rest.split_at(kind.words);
                each(Callback { kind, closure });
            }
        }
        words.clear();
        self.words = words;
    }
}

/// A callback that has been taken out of its batch, and can be run once.
pub(super) struct Callback<'batch> {
    kind: &'static Kind,
    closure: &'batch [Word],
}

impl Callback<'_> {
    #[inline]
    pub(super) fn run(self) {
        // SAFETY: `push` paired this kind with this closure, and `drain` gives each out once.
        unsafe { (self.kind.call)(self.closure.as_ptr()) }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn drop_of<T: Send + 'static>(value: T) -> impl FnOnce() + Send + 'static {
        move || drop(value)
    }

    #[test]
    fn a_box_takes_one_word_in_a_run_and_two_on_its_own() {
        let mut batch = Batch::with_room_for(MOST);
        (0..MOST).for_each(|n| assert!(batch.push(drop_of(Box::new(n))).is_ok()));
        assert_eq!(batch.words.len(), 1 + MOST);
        assert!(batch.push(drop_of(Box::new(MOST))).is_err());
        batch.drain(|callback| callback.run());

        for _ in 0..MOST / 4 {
            assert!(batch.push(drop_of(Box::new(0_u8))).is_ok());
            assert!(batch.push(drop_of(Box::new(0_u64))).is_ok());
        }
        assert_eq!(batch.words.len(), 2 * batch.len());
        batch.drain(|callback| callback.run());
    }

    #[test]
    fn closures_that_take_no_room_do_not_overflow_the_count() {
        let (mut batch, mut ran) = (Batch::with_room_for(1), 0);
        let pushed = (0..2 * MOST).filter(|_| batch.push(|| ()).is_ok()).count();
        batch.drain(|_| ran += 1);
        assert_eq!((pushed, ran), (MOST, MOST));
    }
}
