//! A class for any state or configuration.

use std::error::Error;
use std::fmt::Debug;

use objsys::{Construct, Context, Handle, HostClass, Registry, Source, SwapOptions, SwapReport};
use objsys::{Transfer, TransferError};
use objsys_tests::{PATIENCE, plugin};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::keeper::{Keeper, Shelf};

#[objsys::interface]
pub trait Show {
    fn show(&self) -> String;
}

pub trait Data: Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static> Data for T {}

pub struct Cell<T>(Option<T>);

impl<T: Debug + Send + Sync> Show for Cell<T> {
    fn show(&self) -> String {
        format!("{:?}", self.0.as_ref().unwrap())
    }
}

impl<T: Data> Transfer for Cell<T> {
    type State = T;

    fn save(&self) -> T {
        self.0.clone().unwrap()
    }

    fn restore(&mut self, state: T) -> Result<(), TransferError> {
        self.0 = Some(state);
        Ok(())
    }
}

impl<T: DeserializeOwned> Construct for Cell<T> {
    type Config = T;

    fn construct(config: T, _: Context) -> Result<Self, Box<dyn Error>> {
        Ok(Self(Some(config)))
    }
}

pub fn patient() -> SwapOptions {
    SwapOptions::new().deadline(PATIENCE).max_pause(PATIENCE)
}

/// An object named `it` with this state.
pub fn holding<T: Data>(state: T) -> (Registry, Handle<dyn Show>) {
    let registry = Registry::new();
    let class = HostClass::new::<dyn Show>(move || Cell(Some(state.clone()))).with_transfer();
    let handle = registry.load("it", class).unwrap();
    (registry, handle)
}

/// A class that has nothing until it is given a state.
pub fn reading<T: Data>() -> Source {
    HostClass::new::<dyn Show>(|| Cell::<T>(None)).with_transfer().into()
}

/// Swaps a state to a version that reads it as a `New`, and shows what arrived.
pub fn carry<New: Data>(state: impl Data) -> Result<(String, SwapReport), objsys::Error> {
    let (registry, handle) = holding(state);
    let report = registry.swap_with("it", reading::<New>(), &patient())?;
    Ok((handle.show().unwrap(), report))
}

#[track_caller]
pub fn assert_carried<T: Data>(state: T) {
    let (arrived, report) = carry::<T>(state.clone()).unwrap();
    assert_eq!((arrived, report.unread_fields), (format!("{state:?}"), vec![]));
}

/// Shows what a class whose configuration is a `T` makes of `config`.
pub fn configure<T: Data>(config: &impl Serialize) -> Result<String, String> {
    let (registry, class) = (Registry::new(), HostClass::<Cell<T>>::constructed::<dyn Show>());
    let loaded = registry.load_with::<dyn Show>("it", class, config);
    loaded.map(|it| it.show().unwrap()).map_err(|error| error.to_string())
}

pub fn shelf_in_host() -> Source {
    HostClass::<Shelf>::constructed::<dyn Keeper>().with_transfer().into()
}

/// Each call opens a new copy of the plugin.
pub fn shelf_in_plugin() -> Source {
    plugin("states").class("Shelf").unwrap()
}

#[track_caller]
pub fn assert_fails<T>(result: Result<T, impl ToString>, expected: &str) {
    let error = result.err().expect("it should have failed").to_string();
    assert!(error.contains(expected), "{error}");
}
