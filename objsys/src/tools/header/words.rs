//! Turns arbitrary text into a safe C identifier, string literal or comment.

use std::collections::HashMap;

/// The most characters of a name that are used in an identifier.
const MAX_IDENTIFIER: usize = 64;

/// The keywords of C and C++, and the lower-case names that compilers and glibc define as macros.
const RESERVED: &str = "\
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await \
    co_return co_yield compl complex concept const const_cast consteval constexpr constinit \
    continue contract_assert decltype default delete do double dynamic_cast else enum errno \
    explicit export extern false float for friend goto i386 if imaginary inline int linux long \
    math_errhandling mips mutable namespace new noexcept noreturn not not_eq nullptr operator or \
    or_eq private protected public register reinterpret_cast requires restrict return sa_handler \
    sa_sigaction sched_priority short signed sizeof sparc st_atime st_ctime st_mtime static \
    static_assert static_cast stderr stdin stdout struct switch template this thread_local throw \
    true try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void \
    volatile while xor xor_eq";

/// The identifiers that are taken in one C scope, each with how often it was asked for.
#[derive(Default)]
pub struct Names(HashMap<String, usize>);

impl Names {
    pub fn reserving(names: &[&str]) -> Self {
        Self(names.iter().map(|&name| (name.into(), 1)).collect())
    }

    /// Takes the name `wanted`. If that name is already taken, a number is added to it.
    pub fn claim(&mut self, wanted: String) -> String {
        let mut name = wanted.clone();
        while self.0.contains_key(&name) {
            let asked = self.0.entry(wanted.clone()).or_default();
            *asked += 1;
            name = format!("{}_{asked}", wanted.trim_end_matches('_'));
        }
        self.0.insert(name.clone(), 1);
        name
    }

    /// Takes a name for a field or a parameter. The name has no capital letters, so it cannot hide
    /// a generated type, and is unlikely to clash with a macro.
    pub fn member(&mut self, name: &str) -> String {
        let mut snake = String::new();
        let mut after_lower = false;
        for c in identifier(name).chars() {
            if after_lower && c.is_ascii_uppercase() {
                snake.push('_');
            }
            after_lower = c.is_ascii_lowercase();
            snake.push(c.to_ascii_lowercase());
        }
        if snake.starts_with(|c: char| c.is_ascii_digit()) {
            snake.insert(0, '_');
        } else if snake.ends_with("_t")
            || snake.starts_with("objsys")
            || RESERVED.split(' ').any(|word| word == snake)
        {
            snake.push('_');
        }
        self.claim(snake)
    }
}

/// Converts a name into ASCII letters and digits, with single underscores between words. The result
/// may begin with a digit.
pub fn identifier(name: &str) -> String {
    let mut spelled = String::new();
    for c in name.chars().take(MAX_IDENTIFIER) {
        match c {
            _ if c.is_ascii_alphanumeric() => spelled.push(c),
            _ if c.is_ascii() => spelled.push('_'),
            _ => spelled += &format!("u{:04x}", u32::from(c)),
        }
    }
    spelled.truncate(MAX_IDENTIFIER);
    let words: Vec<_> = spelled.split('_').filter(|it| !it.is_empty()).collect();
    if words.is_empty() {
        return "unnamed".into();
    }
    words.join("_")
}

/// The prefix for an interface's file-scope names. It is in mixed case, which the names of C, POSIX
/// and objsys never are.
pub fn prefix(interface: &str) -> String {
    let name = identifier(interface);
    let is_mixed = name.starts_with(|c: char| c.is_ascii_uppercase())
        && name.contains(|c: char| c.is_ascii_lowercase());
    if is_mixed { name } else { format!("Api{name}") }
}

/// A C comment that contains `text`. Characters that could end the comment, nest another or
/// continue the line are replaced.
pub fn comment(text: &str) -> String {
    let is_safe = |c| matches!(c, ' '..='~') && !matches!(c, '*' | '?' | '\\');
    format!("/* {} */", text.replace(|c| !is_safe(c), "_"))
}

/// String literals that together spell `text`, each short enough for a line.
pub fn literal_lines(text: &str) -> Vec<String> {
    let lines = text.as_bytes().chunks(72).map(literal);
    lines.collect()
}

pub fn literal(bytes: &[u8]) -> String {
    let mut literal = String::from('"');
    for &byte in bytes {
        match byte {
            // A bare `?` could be part of a trigraph.
            b'"' | b'\\' | b'?' => literal.extend(['\\', byte.into()]),
            b' '..=b'~' => literal.push(byte.into()),
            _ => literal += &format!("\\{byte:03o}"),
        }
    }
    literal + "\""
}

/// Declares `name` with the type `ty`.
pub fn declare(ty: &str, name: &str) -> String {
    let space = if ty.ends_with('*') { "" } else { " " };
    format!("{ty}{space}{name}")
}

/// The type of a pointer to a constant `ty`.
pub fn pointer_to(ty: &str) -> String {
    if ty.ends_with('*') { format!("{ty}const *") } else { format!("const {ty} *") }
}
