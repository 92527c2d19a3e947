//! Where a new project gets objsys from.

use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::builder::NonEmptyStringValueParser as Text;
use serde_json::Value;

use crate::sys;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
#[command(next_help_heading = "Where objsys comes from (by default, where this command came from)")]
pub struct Choice {
    /// A checkout of objsys
    #[arg(long, value_name = "FOLDER", group = "origin")]
    objsys_path: Option<PathBuf>,
    /// A git repository
    #[arg(long, value_name = "URL", group = "origin", value_parser = Text::new())]
    objsys_git: Option<String>,
    /// A revision of that repository
    #[arg(long, value_name = "REV", requires = "objsys_git", value_parser = Text::new())]
    #[arg(conflicts_with_all = ["objsys_path", "objsys_version"])]
    objsys_rev: Option<String>,
    /// A version in the default registry
    #[arg(long, value_name = "VERSION", group = "origin", value_parser = Text::new())]
    objsys_version: Option<String>,
}

/// The keys of a dependency. It prints as they stand in a `Cargo.toml`.
pub struct Origin(Vec<(&'static str, String)>);

impl Choice {
    pub fn resolve(self) -> Result<Origin> {
        match (self.objsys_path, self.objsys_git, self.objsys_version) {
            (Some(folder), ..) => Origin::checkout(&folder),
            (_, Some(url), _) => Ok(Origin::git(url, self.objsys_rev)),
            (.., Some(version)) => Ok(Origin(vec![("version", version)])),
            _ => Origin::of_this_command(),
        }
    }
}

impl Origin {
    fn of_this_command() -> Result<Self> {
        if let Some(origin) = install_record().as_deref().and_then(Self::parse) {
            return Ok(origin);
        }
        // In a checkout this package is inside the library's. A published one stands alone.
        let built_in = Path::new(env!("CARGO_MANIFEST_DIR"));
        match built_in.parent().filter(|_| built_in.ends_with("objsys/cli")) {
            Some(library) => Self::checkout(library).context(
                "the checkout that this command was built from is gone; \
                 give --objsys-path, --objsys-git or --objsys-version",
            ),
            None => Ok(Self(vec![("version", VERSION.into())])),
        }
    }

    /// Takes the top of a checkout, or the library's package.
    fn checkout(folder: &Path) -> Result<Self> {
        let is_library = |it: &PathBuf| it.join("include/objsys.h").is_file();
        let library = [folder.join("objsys"), folder.to_owned()].into_iter().find(is_library);
        let library = library.with_context(|| format!("objsys is not in {}", folder.display()))?;
        let library = sys::full_path(&library)?;
        let path = library.display().to_string();
        ensure!(library.to_str().is_some(), "cargo needs UTF-8, and {path} is not");
        Ok(Self(vec![("path", path)]))
    }

    fn git(url: String, revision: Option<String>) -> Self {
        let revision = revision.map(|it| ("rev", it));
        Self([("git", url)].into_iter().chain(revision).collect())
    }

    /// Reads a source as cargo writes it, unless that is a path.
    fn parse(source: &str) -> Option<Self> {
        if let Some(git) = source.strip_prefix("git+") {
            let (url, revision) = git.rsplit_once('#')?;
            let url = url.split_once('?').map_or(url, |(url, _branch)| url);
            return Some(Self::git(without_login(url), Some(revision.into())));
        }
        let sparse = source.starts_with("sparse+").then_some(source);
        let index = source.strip_prefix("registry+").or(sparse)?;
        let other =
            (!index.contains("crates.io")).then(|| ("registry-index", without_login(index)));
        Some(Self([("version", VERSION.into())].into_iter().chain(other).collect()))
    }
}

/// A token in a URL must not end up in a project's files. The user name of ssh is no secret.
fn without_login(url: &str) -> String {
    let stripped = url.split_once("://").and_then(|(scheme, rest)| {
        let at = rest.split('/').next()?.rfind('@')?;
        scheme.contains("http").then(|| format!("{scheme}://{}", &rest[at + 1..]))
    });
    stripped.unwrap_or_else(|| url.to_owned())
}

/// The source that `cargo install` noted for this program, beside its `bin` folder.
fn install_record() -> Option<String> {
    let program = env::current_exe().ok()?;
    let record = fs::read(program.parent()?.with_file_name(".crates2.json")).ok()?;
    let record: Value = serde_json::from_slice(&record).ok()?;
    let prefix = format!("{} {VERSION} (", env!("CARGO_PKG_NAME"));
    let mut installs = record["installs"].as_object()?.keys();
    installs.find_map(|it| Some(it.strip_prefix(&prefix)?.strip_suffix(')')?.to_owned()))
}

impl Display for Origin {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        // A JSON string is a TOML one, but for DEL.
        let quote = |text: &str| Value::from(text).to_string().replace('\x7f', "\\u007f");
        let pairs = self.0.iter().map(|(key, text)| format!("{key} = {}", quote(text)));
        f.write_str(&pairs.collect::<Vec<_>>().join(", "))
    }
}
