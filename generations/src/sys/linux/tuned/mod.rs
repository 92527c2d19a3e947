//! What the tuned path needs from Linux and glibc.

mod barrier;
mod image;
mod rseq;

pub(crate) use barrier::{barrier_on_every_cpu, register_barrier};
pub(crate) use image::{in_main_program, pin_library};
pub(crate) use rseq::Rseq;
