//! The threads of the torture test.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::disturb::{self, Reader};
use super::executor;
use super::structures::Structures;
use crate::{Domain, Guard, WaitError};

pub(super) const TOO_OLD: &str = "a reader saw an element after its grace period";
const READERS: usize = 4;
/// A wait that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Read,
    Nested,
    Renewed,
    HandedOver,
    Signal,
    Migration,
    Update,
    ExtraWait,
    Barrier,
    Flood,
    Structure,
}

impl Event {
    pub(super) const ALL: [Self; 11] = {
        use Event::*;
        [
            Read, Nested, Renewed, HandedOver, Signal, Migration, Update, ExtraWait, Barrier,
            Flood, Structure,
        ]
    };
}

/// An element stores only its age, which the module's documentation defines.
type Element = AtomicU32;
/// A guard that one reader leaves for another to finish, with what was read under it.
type Mailbox<'a> = Mutex<Option<(Guard<'a>, &'a Element)>>;

pub(super) struct Torture {
    pub(super) domain: Domain,
    pub(super) events: [AtomicU64; Event::ALL.len()],
    pub(super) failure: Mutex<Option<&'static str>>,
    /// This is separate from `failure`, because signal handlers set it and cannot take a lock.
    too_old: AtomicBool,
    current: AtomicPtr<Element>,
    /// Whether anything is really freed. A broken variant would make that undefined behaviour.
    frees: bool,
}

fn delay(random: &mut Rng) {
    match random.u32(..2_000) {
        0 if random.u32(..10) == 0 => thread::sleep(Duration::from_micros(random.u64(..3_000))),
        0..4 => thread::yield_now(),
        4..200 => (0..random.u32(..100)).for_each(|_| std::hint::spin_loop()),
        _ => {}
    }
}

impl Torture {
    pub(super) fn new(domain: Domain, frees: bool) -> Self {
        let current = AtomicPtr::new(Box::into_raw(Box::default()));
        Self {
            domain,
            events: Default::default(),
            failure: Mutex::new(None),
            too_old: false.into(),
            current,
            frees,
        }
    }

    /// Runs until `enough`, or the first failure.
    pub(super) fn run(&self, seed: u64, enough: impl Fn() -> bool) {
        let mut seeds = Rng::with_seed(seed);
        let (stop, stop_reading) = (&AtomicBool::new(false), &AtomicBool::new(false));
        let (mailbox, structures) = (&Mailbox::default(), &Structures::new(&self.domain));
        let (started, readers) = mpsc::channel();
        thread::scope(|scope| {
            for _ in 0..READERS {
                let (mut random, started) = (seeds.fork(), started.clone());
                scope.spawn(move || {
                    disturb::as_reader(self, |reader| {
                        started.send(reader).unwrap();
                        while !stop_reading.load(Relaxed) {
                            self.read(&mut random, mailbox);
                            self.expect(structures.read(&mut random, delay));
                            if random.u32(..16) == 0 {
                                thread::yield_now(); // Or rounds would be as rare as time slices.
                            }
                        }
                    });
                    mailbox.lock().unwrap().take();
                });
            }
            let readers: Vec<Reader> = readers.iter().take(READERS).collect();
            let aging = Mutex::default();
            let actors: [&(dyn Fn(&mut Rng) + Sync); _] = [
                &|random| self.update(random, &aging),
                &|random| self.wait_too(random),
                &|random| self.wait_too(random),
                &|random| self.defer_and_check_barrier(random),
                &|random| disturb::once(self, random, &readers),
                &|random| self.change(random, structures),
                &|random| self.change(random, structures),
            ];
            // The readers must outlive these threads, because these threads send them signals, and
            // because the readers empty the mailbox.
            thread::scope(|scope| {
                for actor in actors {
                    let mut random = seeds.fork();
                    scope.spawn(move || {
                        while !stop.load(Relaxed) {
                            actor(&mut random);
                        }
                    });
                }
                while !enough() && self.failure.lock().unwrap().is_none() {
                    thread::sleep(Duration::from_millis(10));
                    self.expect(if self.too_old.load(Relaxed) { Err(TOO_OLD) } else { Ok(()) });
                }
                stop.store(true, Relaxed);
            });
            stop_reading.store(true, Relaxed);
            self.waited(self.domain.synchronize_timeout(PATIENCE));
            aging.into_inner().unwrap().into_iter().for_each(|element| self.free(element));
        });
        self.expect(if self.too_old.load(Relaxed) { Err(TOO_OLD) } else { Ok(()) });
        // This also shows that no entry or exit was lost: a round needs them to balance.
        self.domain.defer(|| ());
        self.waited(self.domain.barrier_timeout(PATIENCE));
        self.free(AtomicPtr::new(self.current.load(Relaxed)));
    }

    pub(super) fn count(&self, event: Event) {
        self.events[event as usize].fetch_add(1, Relaxed);
    }

    fn expect(&self, outcome: Result<(), &'static str>) {
        if let Err(failure) = outcome {
            self.failure.lock().unwrap().get_or_insert(failure);
        }
    }

    fn waited(&self, outcome: Result<(), WaitError>) {
        self.expect(outcome.map_err(|_| "a wait failed or hung"));
    }

    /// The result is valid only as long as the guard, wherever that goes.
    fn element(&self, _: &Guard<'_>) -> &Element {
        // SAFETY: this is what is being tested.
        unsafe { &*self.current.load(Acquire) }
    }

    fn inspect(&self, element: &Element) {
        if element.load(Relaxed) > 1 {
            self.too_old.store(true, Relaxed);
        }
    }

    #[cfg(target_os = "linux")]
    pub(super) fn read_in_handler(&self) {
        let guard = self.domain.enter();
        self.inspect(self.element(&guard));
        self.count(Event::Signal);
    }

    fn free(&self, element: AtomicPtr<Element>) {
        if self.frees {
            // SAFETY: this is what is being tested.
            drop(unsafe { Box::from_raw(element.into_inner()) });
        }
    }

    fn read<'a>(&'a self, random: &mut Rng, mailbox: &Mailbox<'a>) {
        let mut guard = self.domain.enter();
        let mut element = self.element(&guard);
        delay(random);
        match random.u32(..64) {
            0..8 => {
                // The outer guard ends first.
                let inner = self.domain.enter();
                self.inspect(element);
                (element, guard) = (self.element(&inner), inner);
                self.count(Event::Nested);
            }
            8..16 => {
                self.inspect(element);
                guard.renew();
                element = self.element(&guard);
                self.count(Event::Renewed);
            }
            16 => {
                let Some(other) = mailbox.lock().unwrap().replace((guard, element)) else {
                    return;
                };
                (guard, element) = other;
                self.count(Event::HandedOver);
            }
            // Bare guards, so that signals and migrations often land inside a sequence.
            17 => (0..200).for_each(|_| drop(self.domain.enter())),
            _ => self.count(Event::Read),
        }
        delay(random);
        self.inspect(element);
        drop(guard);
    }

    /// Waits for a grace period, in any of the ways that there are.
    fn grace_period(&self, random: &mut Rng) {
        let domain = &self.domain;
        match random.u32(..6) {
            0 => self.waited(domain.grace_period().wait(PATIENCE)),
            1 => self.waited(executor::block_on(domain.grace_period())),
            2 => {
                let period = domain.grace_period();
                while period.has_ended() == Ok(false) {
                    thread::sleep(Duration::from_micros(50));
                }
            }
            3 => {
                let (done, called) = mpsc::channel();
                domain.defer(move || done.send(()).unwrap());
                self.waited(called.recv_timeout(PATIENCE).map_err(|_| WaitError::TimedOut));
            }
            // A short timeout often leaves the token in mid-round.
            4 if domain.synchronize_timeout(Duration::from_micros(random.u64(..100))).is_ok() => {}
            _ => self.waited(domain.synchronize_timeout(PATIENCE)),
        }
    }

    fn update(&self, random: &mut Rng, aging: &Mutex<VecDeque<AtomicPtr<Element>>>) {
        // SAFETY: only this thread frees elements.
        let age =
            |element: &AtomicPtr<Element>| unsafe { &*element.load(Relaxed) }.fetch_add(1, Relaxed);
        let old = AtomicPtr::new(self.current.swap(Box::into_raw(Box::default()), AcqRel));
        age(&old);
        self.grace_period(random);
        let mut aging = aging.lock().unwrap();
        aging.push_back(old);
        aging.iter().for_each(|element| _ = age(element));
        // A few old elements stay allocated, so that a late reader sees their age, rather than
        // whatever has reused their memory.
        if aging.len() > 8 {
            self.free(aging.pop_front().unwrap());
        }
        self.count(Event::Update);
    }

    fn wait_too(&self, random: &mut Rng) {
        self.grace_period(random);
        self.count(Event::ExtraWait);
        thread::sleep(Duration::from_micros(random.u64(..1_000)));
    }

    fn defer_and_check_barrier(&self, random: &mut Rng) {
        let flood = random.u32(..4) == 0;
        let callbacks = if flood { 2_000 } else { random.u64(1..20) };
        let ran = Arc::new(AtomicU64::new(0));
        let guard = random.bool().then(|| self.domain.enter());
        for _ in 0..callbacks {
            let ran = Arc::clone(&ran);
            self.domain.defer(move || _ = ran.fetch_add(1, Relaxed));
        }
        if self.frees && guard.is_some() && ran.load(Relaxed) > 0 {
            self.expect(Err("a callback ran inside an older guard"));
        }
        drop(guard);
        self.waited(self.domain.barrier_timeout(PATIENCE));
        self.expect(if ran.load(Relaxed) == callbacks {
            Ok(())
        } else {
            Err("a barrier returned early")
        });
        self.count(if flood { Event::Flood } else { Event::Barrier });
        thread::sleep(Duration::from_millis(random.u64(..20)));
    }

    fn change(&self, random: &mut Rng, structures: &Structures) {
        if self.frees {
            (0..20).for_each(|_| self.expect(structures.change(random)));
            self.count(Event::Structure);
        }
        thread::sleep(Duration::from_micros(random.u64(..500)));
    }
}
