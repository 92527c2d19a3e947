//! `objsys new`.

mod origin;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::output::{self, Verdict};

/// With the longest suffix, it makes the longest name that a registry takes.
const NAME_LIMIT: usize = 64 - "-interface".len();

/// Each file of a project, and its template. Cargo would leave a folder with a `Cargo.toml` out of
/// this package, so the templates have other names.
macro_rules! templates {
    ($($file:literal: $template:literal,)*) => {
        &[$(($file, include_str!(concat!("../../templates/", $template, ".in")))),*]
    };
}

const FILES: &[(&str, &str)] = templates! {
    ".gitignore": "gitignore",
    "Cargo.toml": "Cargo.toml",
    "README.md": "README.md",
    "host/Cargo.toml": "host/Cargo.toml",
    "host/src/lib.rs": "host/lib.rs",
    "host/src/main.rs": "host/main.rs",
    "host/tests/stress.rs": "host/stress.rs",
    "interface/Cargo.toml": "interface/Cargo.toml",
    "interface/src/lib.rs": "interface/lib.rs",
    "plugin/Cargo.toml": "plugin/Cargo.toml",
    "plugin/src/lib.rs": "plugin/lib.rs",
};

#[derive(clap::Args)]
pub struct New {
    /// The folder to make, which must not exist. Its last part names the packages
    #[arg(value_name = "NAME")]
    folder: PathBuf,
    #[command(flatten)]
    origin: origin::Choice,
}

impl New {
    pub fn run(self) -> Result<Verdict> {
        let name = package_name(&self.folder)?;
        let origin = self.origin.resolve()?;
        let folder = self.folder.display();
        let parent = self.folder.parent().unwrap_or(Path::new(""));
        fs::create_dir_all(parent).with_context(|| format!("cannot make {folder}"))?;
        match fs::create_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{folder} already exists")
            }
            made => made.with_context(|| format!("cannot make {folder}"))?,
        }
        if let Err(error) = fill(&self.folder, name, &origin.to_string()) {
            // All that it contains was written just now.
            _ = fs::remove_dir_all(&self.folder);
            return Err(error).with_context(|| format!("cannot write into {folder}"));
        }
        output::print(format!(
            "Made {folder}, with objsys = {{ {origin} }}. In it:\n\n  \
             cargo run     starts the host\n  \
             cargo build   swaps in your edits to plugin/src/lib.rs, while the host runs\n  \
             cargo test    races the plugin against swaps and unloads"
        ))?;
        Ok(Verdict::Yes)
    }
}

/// Every package gets a suffix, so a name cannot clash with a keyword or with objsys's crates.
fn package_name(folder: &Path) -> Result<&str> {
    let name = folder.file_name().and_then(|it| it.to_str()).unwrap_or_default();
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9'))
    };
    ensure!(
        name.starts_with(|it: char| it.is_ascii_lowercase())
            && name.split(['-', '_']).all(is_word)
            && name.len() <= NAME_LIMIT,
        "`{}` cannot name a project: use up to {NAME_LIMIT} lowercase letters and digits, with a \
         letter first, and single `-` or `_` between words",
        folder.display()
    );
    Ok(name)
}

fn fill(folder: &Path, name: &str, origin: &str) -> io::Result<()> {
    FILES.iter().try_for_each(|(file, template)| {
        // The origin goes in last, since a path may look like a placeholder.
        let text = template
            .replace("@name@", name)
            .replace("@crate@", &name.replace('-', "_"))
            .replace("@objsys@", origin);
        let path = folder.join(file);
        fs::create_dir_all(path.parent().expect("it is in `folder`"))?;
        fs::write(path, text)
    })
}
