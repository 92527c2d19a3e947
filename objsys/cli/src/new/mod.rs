//! `objsys new`.

mod dependency;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::output::{self, Verdict};

/// The longest name of a project. With the longest suffix added, it is 64 characters, which is the
/// limit for a package on crates.io.
const NAME_LIMIT: usize = 64 - "-interface".len();

/// Pairs each file of a new project with its template. The templates end in `.in`, because cargo
/// would leave any folder with a `Cargo.toml` out of this package.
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
    dependency: dependency::Choice,
}

impl New {
    pub fn run(self) -> Result<Verdict> {
        let name = package_name(&self.folder)?;
        let dependency = self.dependency.resolve()?;
        let folder = self.folder.display();
        let parent = self.folder.parent().unwrap_or(Path::new(""));
        fs::create_dir_all(parent).with_context(|| format!("cannot make {folder}"))?;
        match fs::create_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{folder} already exists")
            }
            made => made.with_context(|| format!("cannot make {folder}"))?,
        }
        if let Err(error) = fill(&self.folder, name, &dependency.to_string()) {
            // This command made the folder just now, so it contains nothing of the user's.
            _ = fs::remove_dir_all(&self.folder);
            return Err(error).with_context(|| format!("cannot write into {folder}"));
        }
        output::print(format!(
            "Made {folder}, with objsys = {{ {dependency} }}. In it:\n\n  \
             cargo run     starts the host\n  \
             cargo build   swaps in your edits to plugin/src/lib.rs, while the host runs\n  \
             cargo test    races the plugin against swaps and unloads"
        ))?;
        Ok(Verdict::Yes)
    }
}

/// Checks the project's name. Every package's name has a suffix added, so it cannot clash with a
/// keyword or with objsys's own crates.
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

fn fill(folder: &Path, name: &str, dependency: &str) -> io::Result<()> {
    FILES.iter().try_for_each(|(file, template)| {
        // The dependency is filled in last, since its path may contain text that looks like a
        // placeholder.
        let text = template
            .replace("@name@", name)
            .replace("@crate@", &name.replace('-', "_"))
            .replace("@objsys@", dependency);
        let path = folder.join(file);
        fs::create_dir_all(path.parent().expect("it is in `folder`"))?;
        fs::write(path, text)
    })
}
