//! What every cycle of a test has in common.

use std::path::PathBuf;
use std::time::Duration;

use crate::host::error::Error;
use crate::host::source::trust::Trust;
use crate::host::source::{OpenOptions, Source};
use crate::host::swap::SwapOptions;

#[derive(Clone)]
pub struct Settings {
    trust: Trust,
    files: Vec<PathBuf>,
    pub class: Option<String>,
    pub config: Result<Vec<u8>, String>,
    pub open: OpenOptions,
    pub swap: SwapOptions,
    pub threads: usize,
    pub timeout: Duration,
}

impl Settings {
    pub fn new(trust: Trust, files: Vec<PathBuf>) -> Self {
        Self {
            trust,
            files,
            class: None,
            config: Ok(Vec::new()),
            open: OpenOptions::new(),
            swap: SwapOptions::new(),
            threads: 4,
            timeout: Duration::from_secs(10),
        }
    }

    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// Loads a fresh copy of the file with this index.
    pub fn source(&self, index: usize) -> Result<Source, Error> {
        let plugin = self.trust.open(&self.files[index], &self.open)?;
        match &self.class {
            Some(class) => plugin.class(class),
            None => Ok(plugin.into()),
        }
    }
}
