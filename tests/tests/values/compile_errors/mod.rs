//! Programs that must not compile, each with a twin that does.
//!
//! A case in a `.txt` file begins with `== ` and the words that its error has to say. In its code,
//! `«wrong»` marks where the first error has to point, and `«wrong¦right»` also gives the twin's text.
//! `‹wrong¦right›` is a difference at which it may not. Nothing depends on how rustc words
//! or draws its own messages, for which a case has `== rustc`.

use std::env;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

#[test]
fn types() {
    check(include_str!("types.txt"));
}

#[test]
fn interfaces() {
    check(include_str!("interfaces.txt"));
}

#[test]
fn exports() {
    check(include_str!("exports.txt"));
}

#[test]
fn soundness() {
    check(include_str!("soundness.txt"));
}

#[test]
fn attributes() {
    check(include_str!("attributes.txt"));
}

#[test]
fn a_type_that_cannot_cross_gives_one_error() {
    let programs = [
        "#[derive(objsys::Value)] pub struct S { a: Mine, b: u8, c: Vec<Mine> }
         #[objsys::interface] trait T { fn f(&self, s: &S) -> S; }",
        "#[derive(objsys::Value)] enum E<'a, T> { A(&'a Mine, T), B(std::cell::Cell<u8>) }",
        "#[objsys::interface] trait T { fn f(&self, a: &Mine) -> Option<Mine> { None } }",
        "#[objsys::interface] trait T { async fn f(&self, a: &(dyn Fn(Mine) + Sync)) -> Mine; }",
        "#[derive(objsys::Value)] pub struct S(&'static str, &'static Mine);
         #[objsys::interface] trait T { fn f(&self, s: &S) -> S; }",
    ];
    for program in programs {
        let errors = errors_of(&format!("pub struct Mine;\n{program}"));
        let shown = String::from_iter(errors.iter().filter_map(|it| it["rendered"].as_str()));
        assert_eq!(errors.len(), 2, "each program has two such types:\n{program}\n{shown}");
    }
}

fn check(file: &str) {
    let cases: Vec<_> = file.split("== ").skip(1).map(Case::parse).collect();
    assert!(!cases.is_empty());
    let failures: Vec<_> = cases.iter().filter_map(|it| it.check().err()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

struct Case<'a> {
    advice: &'a str,
    wrong: String,
    right: String,
    marks: Vec<Range<usize>>,
}

impl<'a> Case<'a> {
    fn parse(text: &'a str) -> Self {
        let (advice, mut rest) = text.split_once('\n').unwrap();
        let (mut wrong, mut right, mut marks) = (String::new(), String::new(), Vec::new());
        while let Some((shared, tail)) = rest.split_once(['«', '‹']) {
            let is_marked = rest[shared.len()..].starts_with('«');
            let (choice, tail) = tail.split_once(['»', '›']).unwrap();
            let (bad, good) = choice.split_once('¦').unwrap_or((choice, choice));
            wrong.extend([shared, bad]);
            right.extend([shared, good]);
            marks.extend(is_marked.then(|| wrong.len() - bad.len()..wrong.len()));
            rest = tail;
        }
        Self { advice, wrong: wrong + rest, right: right + rest, marks }
    }

    fn check(&self) -> Result<(), String> {
        let fail = |why: &str, errors: &[Value]| {
            let shown = errors.iter().filter_map(|it| it["rendered"].as_str());
            Err(format!("{}{why}\n{}", self.wrong, String::from_iter(shown)))
        };
        let (errors, twins) = (errors_of(&self.wrong), errors_of(&self.right));
        let says = |error: &Value| error["rendered"].as_str().unwrap().contains(self.advice);
        if !twins.is_empty() {
            fail("has a twin that does not compile", &twins)
        } else if errors.is_empty() {
            fail("compiles", &[])
        } else if !self.is_marked(&errors[0]) {
            fail("has a first error that points elsewhere", &errors)
        } else if self.advice != "rustc" && !errors.iter().any(|it| says(it) && self.is_marked(it))
        {
            fail(&format!("does not say: {}", self.advice), &errors)
        } else {
            Ok(())
        }
    }

    fn is_marked(&self, error: &Value) -> bool {
        let spans = error["spans"].as_array().unwrap();
        spans.iter().filter(|it| it["is_primary"] == true).any(|span| {
            let at = |key: &str| span[key].as_u64().unwrap() as usize;
            let holds = |it: &Range<_>| it.start <= at("byte_start") && at("byte_end") <= it.end;
            span["file_name"] == "<anon>" && self.marks.iter().any(holds)
        })
    }
}

fn json_lines(output: &[u8]) -> impl Iterator<Item = Value> {
    let lines = output.split(|byte| *byte == b'\n');
    lines.filter_map(|line| serde_json::from_slice(line).ok())
}

/// The lean build of objsys that the sample plugins use too.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("plugins");
    let output = Command::new(env!("CARGO"))
        .args(["build", "--package", "objsys", "--no-default-features"])
        .args(["--message-format=json", "--target-dir"])
        .arg(target)
        .env_remove("RUSTFLAGS")
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .output()
        .unwrap();
    let built = json_lines(&output.stdout).filter(|it| it["target"]["name"] == "objsys");
    let mut files = built.flat_map(|it| it["filenames"].as_array().cloned().unwrap_or_default());
    let metadata = files.find(|it| it.as_str().unwrap().ends_with(".rmeta"));
    let metadata =
        metadata.unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    metadata.as_str().unwrap().into()
});

fn errors_of(source: &str) -> Vec<Value> {
    let folder = tempfile::tempdir().unwrap();
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()))
        .args(["-", "--edition=2024", "--crate-type=lib", "--emit=metadata"])
        .args(["--error-format=json", "--forbid=unsafe_code"])
        .arg(format!("--extern=objsys={}", LIBRARY.display()))
        .arg("-L")
        .arg(LIBRARY.parent().unwrap())
        .arg("--out-dir")
        .arg(folder.path())
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = rustc.stdin.take().unwrap();
    input.write_all(source.as_bytes()).unwrap();
    drop(input);
    let output = rustc.wait_with_output().unwrap();
    let errors: Vec<_> = json_lines(&output.stderr)
        .filter(|it| it["level"] == "error" && it["spans"][0].is_object())
        .collect();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.success(), errors.is_empty(), "{stderr}");
    errors
}
