//! `#[objsys(serde)]` and `#[objsys(as = ..)]`, in each place where they can be written.

use fastrand::Rng;

use super::api::attributes::*;
use super::{assert_fails, property};
use crate::random::any;
use crate::support::finish;

fn config(rng: &mut Rng) -> Config {
    Config { name: any(rng), limits: any::<Vec<_>>(rng).into_iter().collect() }
}

fn email(text: &str) -> Email {
    Email(text.chars().collect())
}

#[test]
fn fields_and_whole_types_are_converted() {
    property::<dyn Attributes>(100, |it, rng| {
        let owners =
            any::<Vec<String>>(rng).iter().map(|name| email(&format!("{name}@"))).collect();
        let step =
            if rng.bool() { Step::Heat(Kelvin(any(rng))) } else { Step::Load(Whole(config(rng))) };
        let mut job = Job { config: config(rng), owners, step };
        assert_eq!(it.job(job.clone()).as_ref(), Ok(&job));
        let id = Id::from(rng.u32(..));
        assert_eq!(it.id(id.clone()), Ok(id));

        job.owners.push(email("nobody"));
        assert_fails(it.job(job), "Email`: it has no `@`");
    });
}

#[test]
fn parameters_and_results_keep_their_plain_types() {
    property::<dyn Attributes>(100, |it, rng| {
        let (owned, borrowed, mut out) = (config(rng), [config(rng), config(rng)], config(rng));
        assert_eq!(it.configs(owned.clone(), &borrowed, &mut out).as_ref(), Ok(&owned));
        assert_eq!(out, borrowed[0]);

        let expected = if owned.name.is_empty() { Err(email("@")) } else { Ok(owned.clone()) };
        assert_eq!(finish(it.check(&owned)), Ok(expected));
        assert_eq!(it.warm(Kelvin(2.0)), Ok(Kelvin(3.0)));
    });
}

#[test]
fn a_panic_in_the_conversion_of_a_small_result_fails_its_call() {
    #[derive(Debug, objsys::Value)]
    #[objsys(as = u8)]
    struct Mode;
    impl From<&Mode> for u8 {
        fn from(_: &Mode) -> u8 {
            3
        }
    }
    impl From<u8> for Mode {
        fn from(number: u8) -> Self {
            panic!("there is no mode {number}")
        }
    }
    #[objsys::interface]
    trait Switch {
        fn mode(&self) -> Mode;
    }
    impl Switch for Mode {
        fn mode(&self) -> Mode {
            Self
        }
    }
    let error = objsys::Handle::<dyn Switch>::new(Mode).mode().unwrap_err();
    assert!(error.to_string().contains("there is no mode 3"), "{error}");
}
