//! A linked list that is searched with no lock, and the ways to refer to its elements.
//!
//! | To | Use | It costs |
//! | --- | --- | --- |
//! | Read an element, which may be removed meanwhile | [`Entry`] | Nothing |
//! | Use an element that is sure to stay in the list | [`Locked`] | That element's lock |
//! | Keep an element after the guard, as across a sleep | [`Hold`] | A reference count |

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr;
use std::sync::Arc;

use crate::domain::Domain;
use crate::read::Guard;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr};
use crate::sync::{Mutex, MutexGuard};

/// A node lives in an `Arc`. The list drops its own reference a grace period after it unlinks the
/// node.
struct Node<T> {
    /// Writers store this with Release under the list's lock, and readers load it with Acquire.
    /// Unlinking a node does not change the node's own `next`, so a reader that has reached the
    /// node can still go on to the rest of the list.
    next: AtomicPtr<Node<T>>,
    value: T,
    /// Set with Release under `lock`. A reader that loads `true` with Acquire finds the node's
    /// replacement, if there is one, at `next`.
    removed: AtomicBool,
    lock: Mutex<()>,
    /// The link that points to this node, or null for the list's head. Used under the list's lock.
    link: AtomicPtr<AtomicPtr<Node<T>>>,
}

impl<T> Node<T> {
    fn new(value: T) -> Arc<Self> {
        Arc::new(Self {
            next: AtomicPtr::default(),
            value,
            removed: AtomicBool::new(false),
            lock: Mutex::new(()),
            link: AtomicPtr::default(),
        })
    }
}

/// A linked list whose readers take no lock and write nothing. Writers share one lock.
///
/// ```
/// let domain = generations::Domain::new();
/// let routes = generations::List::new(&domain);
/// routes.push_front((10, "eth0"));
///
/// let guard = domain.enter();
/// let route = routes.find(&guard, |route| route.0 == 10).unwrap();
/// let hold = route.hold();
/// assert!(route.remove());
/// drop(guard);
///
/// assert!(hold.is_removed());
/// assert_eq!(hold.1, "eth0");
/// ```
pub struct List<T> {
    head: AtomicPtr<Node<T>>,
    domain: Domain,
    writer: Mutex<()>,
    _nodes: PhantomData<Arc<T>>,
}

impl<T> List<T> {
    /// Makes an empty list whose readers enter `domain`.
    pub fn new(domain: &Domain) -> Self {
        Self {
            head: AtomicPtr::default(),
            domain: domain.clone(),
            writer: Mutex::new(()),
            _nodes: PhantomData,
        }
    }

    /// The domain that the list's readers enter.
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// Adds an element at the front.
    pub fn push_front(&self, value: T) {
        let node = Node::new(value);
        let _writer = self.domain.lock(&self.writer);
        // SAFETY: we have the list's lock.
        unsafe { self.insert(ptr::null_mut(), node) };
    }

    /// # Safety
    ///
    /// The caller has the list's lock, and `link` is a linked node's `next`, or null for the head.
    unsafe fn insert(&self, link: *mut AtomicPtr<Node<T>>, node: Arc<Node<T>>) {
        let node = Arc::into_raw(node);
        // SAFETY: the new node is ours, and linked ones are alive while we have the list's lock.
        unsafe {
            let place = link.as_ref().unwrap_or(&self.head);
            let next = place.load(Relaxed);
            (*node).link.store(link, Relaxed);
            (*node).next.store(next, Relaxed);
            if let Some(next) = next.as_ref() {
                next.link.store((&raw const (*node).next).cast_mut(), Relaxed);
            }
            place.store(node.cast_mut(), Release);
        }
    }

    /// Iterates from the front. Every element that stays in the list during the iteration is
    /// visited exactly once.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let list = generations::List::new(&domain);
    /// list.push_front(2);
    /// list.push_front(1);
    /// let values: Vec<i32> = list.iter(&domain.enter()).map(|entry| *entry).collect();
    /// assert_eq!(values, [1, 2]);
    /// ```
    ///
    /// # Panics
    ///
    /// If `guard` belongs to another domain.
    #[inline]
    #[track_caller]
    pub fn iter<'g>(&'g self, guard: &'g Guard<'_>) -> Iter<'g, T> {
        self.domain.check(guard);
        Iter { list: self, link: &self.head }
    }

    /// Finds the first element that `matches`. Another thread may remove it at any moment.
    /// [`Entry`] has an example.
    ///
    /// # Panics
    ///
    /// If `guard` belongs to another domain.
    #[inline]
    #[track_caller]
    pub fn find<'g>(
        &'g self,
        guard: &'g Guard<'_>,
        mut matches: impl FnMut(&T) -> bool,
    ) -> Option<Entry<'g, T>> {
        self.iter(guard).find(|entry| matches(entry))
    }

    /// Finds the first element that `matches` and has not been removed, and locks it so that no
    /// other thread can remove it. [`Locked`] has an example.
    ///
    /// # Panics
    ///
    /// If `guard` belongs to another domain.
    #[track_caller]
    pub fn find_locked<'g>(
        &'g self,
        guard: &'g Guard<'_>,
        mut matches: impl FnMut(&T) -> bool,
    ) -> Option<Locked<'g, T>> {
        self.iter(guard).filter(|entry| matches(entry)).find_map(Entry::lock)
    }
}

impl<T> Drop for List<T> {
    fn drop(&mut self) {
        let mut next = self.head.load(Relaxed);
        while !next.is_null() {
            // SAFETY: the list has one count on each linked node, and no borrower is left.
            let node = unsafe { Arc::from_raw(next) };
            node.removed.store(true, Relaxed);
            next = node.next.load(Relaxed);
        }
    }
}

/// The iterator that [`List::iter`] returns.
pub struct Iter<'g, T> {
    list: &'g List<T>,
    link: &'g AtomicPtr<Node<T>>,
}

impl<'g, T> Iterator for Iter<'g, T> {
    type Item = Entry<'g, T>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'g, T>> {
        loop {
            let pointer = self.link.load(Acquire);
            // SAFETY: a guard is open for `'g`. Any node that the iterator reaches, even through
            // unlinked nodes, was in the list at some time since the guard was entered. So that
            // node's grace period has not ended.
            let node = unsafe { pointer.as_ref() }?;
            self.link = &node.next;
            if !node.removed.load(Acquire) {
                return Some(Entry { list: self.list, node: pointer });
            }
        }
    }
}

/// An element that was in the list a moment ago. It stays valid as long as the guard, even if it is
/// removed.
///
/// ```
/// let domain = generations::Domain::new();
/// let users = generations::List::new(&domain);
/// users.push_front("ada");
///
/// let guard = domain.enter();
/// let entry = users.find(&guard, |name| name.starts_with('a')).unwrap();
/// entry.remove();
/// assert_eq!(*entry, "ada");
/// ```
pub struct Entry<'g, T> {
    list: &'g List<T>,
    /// This is a raw pointer because `hold` reaches the `Arc`'s counts through it, which a
    /// reference to the node would not allow.
    node: *const Node<T>,
}

// SAFETY: an entry can do only what a `&List<T>` can.
unsafe impl<T: Send + Sync> Send for Entry<'_, T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Entry<'_, T> {}

impl<'g, T> Entry<'g, T> {
    #[inline]
    fn node(self) -> &'g Node<T> {
        // SAFETY: see `Iter::next`.
        unsafe { &*self.node }
    }

    /// Returns the element. The reference lasts as long as the guard, and so can outlive this
    /// entry.
    #[inline]
    pub fn value(self) -> &'g T {
        &self.node().value
    }

    /// Keeps the element alive without a guard, and so without delaying any grace period.
    pub fn hold(self) -> Hold<T> {
        // SAFETY: the pointer is from `Arc::into_raw`, and the list's count outlasts the guard.
        Hold(unsafe {
            Arc::increment_strong_count(self.node);
            Arc::from_raw(self.node)
        })
    }

    /// Takes the element's own lock, which keeps other threads from removing it. Returns `None` if
    /// the element has already been removed.
    pub fn lock(self) -> Option<Locked<'g, T>> {
        let lock = self.list.domain.lock(&self.node().lock);
        (!self.node().removed.load(Relaxed)).then_some(Locked { entry: self, lock })
    }

    /// Removes the element, first waiting for its lock. Returns `false` if it was already removed.
    pub fn remove(self) -> bool
    where
        T: Send + Sync + 'static,
    {
        self.lock().map(Locked::remove).is_some()
    }
}

/// An element that is in the list, and that nobody else can lock or remove meanwhile.
///
/// ```
/// let domain = generations::Domain::new();
/// let routes = generations::List::new(&domain);
/// routes.push_front((10, "eth0"));
///
/// let guard = domain.enter();
/// routes.find_locked(&guard, |route| route.0 == 10).unwrap().replace((10, "eth1"));
/// assert_eq!(routes.find(&guard, |route| route.0 == 10).unwrap().1, "eth1");
/// ```
pub struct Locked<'g, T> {
    entry: Entry<'g, T>,
    lock: MutexGuard<'g, ()>,
}

impl<T> Locked<'_, T> {
    /// See [`Entry::hold`].
    pub fn hold(&self) -> Hold<T> {
        self.entry.hold()
    }
}

impl<T: Send + Sync + 'static> Locked<'_, T> {
    /// Removes the element. It is dropped once a grace period has passed and its last hold is gone.
    pub fn remove(self) {
        self.unlink(None);
    }

    /// Removes the element and puts `value` in its place. A concurrent search always finds either
    /// the old element or the new one. A concurrent iteration may visit both.
    pub fn replace(self, value: T) {
        self.unlink(Some(Node::new(value)));
    }

    fn unlink(self, replacement: Option<Arc<Node<T>>>) {
        let Self { entry, lock } = self;
        let (list, node) = (entry.list, entry.node());
        let writer = list.domain.lock(&list.writer);
        if let Some(replacement) = replacement {
            // The replacement goes right after the old node, so that a reader that has reached the
            // old node finds the replacement next.
            // SAFETY: we have the list's lock, and a locked node is linked.
            unsafe { list.insert(ptr::from_ref(&node.next).cast_mut(), replacement) };
        }
        node.removed.store(true, Release);
        let (link, next) = (node.link.load(Relaxed), node.next.load(Relaxed));
        // SAFETY: the node is still linked, so its neighbours are alive under the list's lock.
        unsafe {
            link.as_ref().unwrap_or(&list.head).store(next, Release);
            if let Some(next) = next.as_ref() {
                next.link.store(link, Relaxed);
            }
        }
        drop((writer, lock));

        // SAFETY: this takes over the list's count, and keeps it for a grace period.
        let count = unsafe { Arc::from_raw(entry.node) };
        list.domain.defer(move || drop(count));
    }
}

/// A counted reference to an element. It keeps the element alive after the element is removed, and
/// even after the list is dropped.
///
/// ```
/// let list = generations::List::new(&generations::Domain::new());
/// list.push_front("job");
/// let hold = list.find(&list.domain().enter(), |_| true).unwrap().hold();
/// drop(list);
/// assert_eq!(*hold, "job");
/// ```
pub struct Hold<T>(Arc<Node<T>>);

impl<T> Hold<T> {
    /// Whether the element has been removed, or its list dropped.
    pub fn is_removed(&self) -> bool {
        self.0.removed.load(Relaxed)
    }
}

impl<T> Clone for Hold<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Clone for Entry<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Entry<'_, T> {}

/// Implements `Deref` and `Debug` for a type that refers to an element.
macro_rules! refers_to_element {
    ($reference:ty, |$this:ident| $element:expr) => {
        impl<T> Deref for $reference {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                let $this = self;
                $element
            }
        }

        impl<T: fmt::Debug> fmt::Debug for $reference {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}

refers_to_element!(Entry<'_, T>, |entry| entry.value());
refers_to_element!(Locked<'_, T>, |locked| locked.entry.value());
refers_to_element!(Hold<T>, |hold| &hold.0.value);

impl<T: fmt::Debug> fmt::Debug for List<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter(&self.domain.enter())).finish()
    }
}

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
