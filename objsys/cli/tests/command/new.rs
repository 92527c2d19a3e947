//! `new`.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::{PROGRAM, assert_has, objsys, run};

/// Makes a project, and returns its workspace's manifest.
#[track_caller]
fn manifest(program: &Path, flags: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = plugin_builder::command(program);
    command.current_dir(&folder).args(["new", "deep/my-app"]).args(flags);
    assert_has(&run(command, 0).out, "cargo run");
    let project = folder.path().join("deep/my-app");
    // Under wine, cargo is the one for Linux, which cannot follow the project's paths.
    if !(cfg!(windows) && plugin_builder::cross_target().is_some()) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(&project).args(["metadata", "--no-deps", "--format-version=1"]);
        assert_has(&run(cargo, 0).out, r#""name":"my-app-plugin""#);
    }
    fs::read_to_string(project.join("Cargo.toml")).unwrap()
}

#[test]
fn flags_say_where_objsys_comes_from() {
    let top = plugin_builder::workspace();
    let top = if cfg!(windows) { std::path::absolute(top) } else { top.canonicalize() }.unwrap();
    let path = format!("path = {:?},", top.join("objsys"));
    for (flags, keys) in [
        (&[][..], &*path),
        (&["--objsys-path", top.to_str().unwrap()], &path),
        (&["--objsys-version", "0.3"], r#"{ version = "0.3","#),
        (
            &["--objsys-git", "file:///a", "--objsys-rev", "\"\\"],
            r#"{ git = "file:///a", rev = "\"\\","#,
        ),
    ] {
        assert_has(&manifest(Path::new(PROGRAM), flags), keys);
    }
}

#[test]
fn an_installed_command_uses_the_source_that_cargo_noted() {
    let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let program = root.path().join("bin/objsys");
    fs::create_dir(root.path().join("bin")).unwrap();
    fs::hard_link(PROGRAM, &program).unwrap();
    let version = env!("CARGO_PKG_VERSION");
    for (source, keys) in [
        (
            "git+ssh://git@localhost/o?branch=next#abc",
            r#"{ git = "ssh://git@localhost/o", rev = "abc","#,
        ),
        ("git+https://me:token@localhost/o#abc", r#"{ git = "https://localhost/o", rev = "abc","#),
        ("registry+file:///crates.io-index", &format!(r#"{{ version = "{version}", default"#)),
        ("sparse+http://localhost/index/", r#"registry-index = "sparse+http://localhost/index/","#),
    ] {
        let record =
            serde_json::json!({ "installs": { format!("objsys-cli {version} ({source})"): {} } });
        fs::write(root.path().join(".crates2.json"), record.to_string()).unwrap();
        assert_has(&manifest(&program, &[]), keys);
    }
}

#[test]
fn bad_input_makes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let new = |arguments: &[&str]| {
        let mut command = objsys(&[&"new"]);
        command.current_dir(&folder).args(arguments);
        run(command, 2).err
    };
    for name in
        ["9lives", "Caps", "a b", "a--b", "a-", "é", "a\"\n\x1b", ".", "x/..", &"a".repeat(55)]
    {
        assert_has(&new(&[name]), "cannot name a project");
    }
    assert_has(&new(&["app", "--objsys-path", "."]), "objsys is not in");
    assert_has(&new(&["app", "--objsys-rev", "abc"]), "--objsys-git");
    assert_has(&new(&["app", "--objsys-git=a", "--objsys-version=1"]), "cannot be used with");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn it_never_overwrites() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("app/Cargo.toml");
    fs::create_dir(folder.path().join("app")).unwrap();
    fs::write(&file, "mine").unwrap();
    assert_has(&run(objsys(&[&"new", &folder.path().join("app")]), 2).err, "already exists");
    assert_eq!(fs::read_to_string(file).unwrap(), "mine");
}
