//! Grace periods: the token, and the waiters who take turns to carry it.

mod boost;
mod rounds;
mod token;

pub(crate) use boost::Boost;
pub(crate) use rounds::{Rounds, Settings, Ticket};
