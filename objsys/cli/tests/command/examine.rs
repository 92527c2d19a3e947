//! `inspect`, `check` and `header`.

use std::{fs, io};

use plugin_builder::rust;

use crate::{assert_has, objsys, run};

#[test]
fn inspect_shows_the_manifest() {
    let file = rust("tally-v1");
    let text = run(objsys(&[&"inspect", &file]), 0).out;
    assert_has(&text, "fn add(n: u64) -> u64");
    let json = run(objsys(&[&"inspect", &"--json", &file]), 0).json();
    assert_eq!(json["name"], "tally-v1");
    assert_eq!(json["classes"][0]["name"], "Tally");
    assert!(json["hazards"].is_array());
}

#[test]
fn check_answers_with_its_exit_code() {
    let (v1, v2, other) = (rust("tally-v1"), rust("tally-v2"), rust("meters"));
    assert_has(&run(objsys(&[&"check", &v1, &v2]), 0).out, "its state is carried");
    assert_has(&run(objsys(&[&"check", &v1, &other]), 1).out, "cannot be replaced");
    let json = run(objsys(&[&"check", &v1, &other, &"--json"]), 1).json();
    assert_eq!(json["compatible"], false);
    run(objsys(&[&"check", &v1, &"absent.so"]), 2);
}

#[test]
fn the_header_compiles_with_only_what_the_command_writes() {
    let folder = tempfile::tempdir().unwrap();
    let includes = folder.path().join("include");
    let header = run(objsys(&[&"header", &rust("tally-v1"), &"--includes", &includes]), 0).out;
    let source = folder.path().join("use.c");
    fs::write(&source, header + "Counter_add_fn add;\n").unwrap();
    let mut cc = plugin_builder::cc();
    cc.args(["-fsyntax-only", "-Wall", "-Werror", "-I"]).args([includes, source]);
    assert!(plugin_builder::tool_output(&mut cc).unwrap().status.success());
}

#[test]
fn a_file_that_is_no_plugin_is_named_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let (text, cut) = (folder.path().join("text.so"), folder.path().join("cut.so"));
    fs::write(&text, "not a library").unwrap();
    fs::write(&cut, &fs::read(rust("tally-v1")).unwrap()[..100_000]).unwrap();
    for (file, cause) in [
        (text, "not a shared library"),
        (cut, "unfinished"),
        (folder.path().join("absent.so"), "os error 2"),
        (folder.path().to_owned(), "not a regular file"),
    ] {
        for command in ["inspect", "header", "stress"] {
            let printed = run(objsys(&[&command, &file]), 2);
            assert_has(&printed.err, cause);
            assert_has(&printed.err, file.to_str().unwrap());
            assert_eq!(printed.out, "");
        }
        let json = run(objsys(&[&"inspect", &"--json", &file]), 2).json();
        assert_has(json["error"].as_str().unwrap(), cause);
    }
}

#[test]
#[cfg(unix)]
fn file_names_and_manifests_are_printed_as_text() {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    let folder = tempfile::tempdir().unwrap();
    // macOS allows only UTF-8 in a file's name.
    let end: &[u8] = if cfg!(target_vendor = "apple") { b".so" } else { b"\xff.so" };
    let name = ["\x1b[2J\u{9b}\u{202e}\r".as_bytes(), end].concat();
    let file = folder.path().join(OsStr::from_bytes(&name));
    assert_has(&run(objsys(&[&"inspect", &file]), 2).err, r"\u{1b}[2J");

    let mut bytes = fs::read(rust("tally-v1")).unwrap();
    let (old, new) = (br#""name":"tally-v1""#, br#""name":"\u001b[H""#);
    let at = bytes.windows(old.len()).position(|it| it == old).unwrap();
    bytes[at..][..new.len()].copy_from_slice(new);
    fs::write(&file, bytes).unwrap();
    assert_has(&run(objsys(&[&"inspect", &file]), 0).out, r"\u{1b}[H");
    let json = run(objsys(&[&"inspect", &"--json", &file]), 0).json();
    assert_has(json["path"].as_str().unwrap(), "\x1b[2J\u{9b}\u{202e}\r");
    run(objsys(&[&"header", &file]), 0);
    run(objsys(&[&"stress", &"--cycles=1", &file]), 0);
}

#[test]
fn a_closed_pipe_changes_no_answer_but_a_full_disk_does() {
    let closed = || io::pipe().unwrap().1;
    let v1 = rust("tally-v1");
    for (new, code) in [(v1.clone(), 0), (rust("meters"), 1), ("absent.so".into(), 2)] {
        let mut command = objsys(&[&"check", &v1, &new]);
        command.stdout(closed()).stderr(closed());
        run(command, code);
    }
    if cfg!(target_os = "linux") {
        let mut command = objsys(&[&"header", &v1]);
        command.stdout(fs::File::options().write(true).open("/dev/full").unwrap());
        assert_has(&run(command, 2).err, "No space left");
    }
}
