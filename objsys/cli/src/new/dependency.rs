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
    #[arg(long, value_name = "FOLDER", group = "dependency")]
    objsys_path: Option<PathBuf>,
    /// A git repository
    #[arg(long, value_name = "URL", group = "dependency", value_parser = Text::new())]
    objsys_git: Option<String>,
    /// A revision of that repository
    #[arg(long, value_name = "REV", requires = "objsys_git", value_parser = Text::new())]
    #[arg(conflicts_with_all = ["objsys_path", "objsys_version"])]
    objsys_rev: Option<String>,
    /// A version in the default registry
    #[arg(long, value_name = "VERSION", group = "dependency", value_parser = Text::new())]
    objsys_version: Option<String>,
}

/// The keys of the dependency on objsys. It prints as they are written in a `Cargo.toml`.
pub struct Dependency(Vec<(&'static str, String)>);

impl Choice {
    pub fn resolve(self) -> Result<Dependency> {
        match (self.objsys_path, self.objsys_git, self.objsys_version) {
            (Some(folder), ..) => Dependency::checkout(&folder),
            (_, Some(url), _) => Ok(Dependency::git(url, self.objsys_rev)),
            (.., Some(version)) => Ok(Dependency(vec![("version", version)])),
            _ => Dependency::of_this_command(),
        }
    }
}

impl Dependency {
    fn of_this_command() -> Result<Self> {
        if let Some(dependency) = install_record().as_deref().and_then(Self::parse) {
            return Ok(dependency);
        }
        // In a checkout, this package's folder is inside the library's folder. A published package
        // is not.
        let built_in = Path::new(env!("CARGO_MANIFEST_DIR"));
        match built_in.parent().filter(|_| built_in.ends_with("objsys/cli")) {
            Some(library) => Self::checkout(library).context(
                "the checkout that this command was built from is gone; \
                 give --objsys-path, --objsys-git or --objsys-version",
            ),
            None => Ok(Self(vec![("version", VERSION.into())])),
        }
    }

    /// A dependency on a path. `folder` is the top of a checkout, or the folder of the library's
    /// package.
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

    /// Parses a package's source in the form that cargo records. It returns `None` for a path.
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

/// Removes the login from an HTTP URL, since a token must not end up in a project's files. Other
/// URLs are kept, since an ssh user name is not a secret.
fn without_login(url: &str) -> String {
    let stripped = url.split_once("://").and_then(|(scheme, rest)| {
        let at = rest.split('/').next()?.rfind('@')?;
        scheme.contains("http").then(|| format!("{scheme}://{}", &rest[at + 1..]))
    });
    stripped.unwrap_or_else(|| url.to_owned())
}

/// The source of this program, as `cargo install` recorded it beside the `bin` folder.
fn install_record() -> Option<String> {
    let program = env::current_exe().ok()?;
    let record = fs::read(program.parent()?.with_file_name(".crates2.json")).ok()?;
    let record: Value = serde_json::from_slice(&record).ok()?;
    let prefix = format!("{} {VERSION} (", env!("CARGO_PKG_NAME"));
    let mut installs = record["installs"].as_object()?.keys();
    installs.find_map(|it| Some(it.strip_prefix(&prefix)?.strip_suffix(')')?.to_owned()))
}

impl Display for Dependency {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        // A JSON string is also a valid TOML string, except that TOML requires DEL to be escaped.
        let quote = |text: &str| Value::from(text).to_string().replace('\x7f', "\\u007f");
        let pairs = self.0.iter().map(|(key, text)| format!("{key} = {}", quote(text)));
        f.write_str(&pairs.collect::<Vec<_>>().join(", "))
    }
}
