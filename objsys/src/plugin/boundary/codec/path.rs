//! Turns offsets in a message into paths, such as `peers[3].address`.

use std::fmt::Write;

use super::wire::{Reader, Token};

/// A map with more entries than this is assumed to be a collection rather than a struct.
const MAX_FIELDS: u64 = 64;
/// How many steps are shown at each end of a long path.
const SHOWN_STEPS: usize = 8;
const SHOWN_CHARACTERS: usize = 64;
const MAX_PATTERNS: usize = 100;

/// The path to the value at `offset`. It is empty for the message's own value.
pub fn to(message: &[u8], offset: usize) -> String {
    let mut walk = Walk::new(message);
    walk.advance(offset);
    walk.path(false)
}

/// The paths to the values at ascending `offsets`, with `[*]` for any element of a collection. Each
/// is given once, and there are at most 100.
pub fn patterns(message: &[u8], offsets: &[usize]) -> Vec<String> {
    let (mut walk, mut patterns) = (Walk::new(message), Vec::new());
    let mut previous = Vec::new();
    for &offset in offsets {
        walk.advance(offset);
        // A large collection repeats one pattern, which is not worth formatting again.
        if walk.steps(true).eq(previous.iter().copied()) {
            continue;
        }
        previous.clear();
        previous.extend(walk.steps(true));
        let pattern = walk.path(true);
        if !patterns.contains(&pattern) {
            patterns.push(pattern);
        }
        if patterns.len() == MAX_PATTERNS {
            break;
        }
    }
    patterns
}

#[derive(Clone, Copy, PartialEq)]
enum Step<'a> {
    Index(u64),
    Entry(Token<'a>),
    /// A step into a map's key, rather than into its value.
    Key,
    Any,
}

/// A value whose parts are being walked.
struct Open<'a> {
    head: Token<'a>,
    done: u64,
    key: Token<'a>,
}

struct Walk<'a> {
    reader: Reader<'a>,
    open: Vec<Open<'a>>,
}

impl<'a> Walk<'a> {
    fn new(message: &'a [u8]) -> Self {
        Self { reader: Reader::new(message), open: Vec::new() }
    }

    fn advance(&mut self, offset: usize) {
        while self.reader.offset() < offset {
            let Ok(token) = self.reader.token() else {
                return;
            };
            if let Some(parent) = self.open.last_mut().filter(|it| it.done % 2 == 0) {
                parent.key = token;
            }
            if token.parts() > 0 {
                self.open.push(Open { head: token, done: 0, key: Token::Nil });
                continue;
            }
            while let Some(parent) = self.open.last_mut() {
                parent.done += 1;
                if parent.done < parent.head.parts() {
                    break;
                }
                self.open.pop();
            }
        }
    }

    fn steps(&self, general: bool) -> impl Iterator<Item = Step<'a>> {
        self.open.iter().filter_map(move |open| {
            let is_field = matches!(open.key, Token::Str(_)) && open.head.parts() <= 2 * MAX_FIELDS;
            match open.head {
                Token::Array(_) if general => Some(Step::Any),
                Token::Array(_) => Some(Step::Index(open.done)),
                Token::Map(_) if open.done % 2 == 0 => Some(Step::Key),
                Token::Map(_) if general && !is_field && !self.ends_in(open) => Some(Step::Any),
                Token::Map(_) => Some(Step::Entry(open.key)),
                _ => None,
            }
        })
    }

    fn ends_in(&self, open: &Open<'a>) -> bool {
        self.open.last().is_some_and(|last| std::ptr::eq(last, open))
    }

    fn path(&self, general: bool) -> String {
        let (mut path, count) = (String::new(), self.steps(general).count());
        for (index, step) in self.steps(general).enumerate() {
            if index < SHOWN_STEPS || index + SHOWN_STEPS >= count {
                write_step(&mut path, step);
            } else if index == SHOWN_STEPS {
                path.push_str(".(...)");
            }
        }
        path.strip_prefix('.').unwrap_or(&path).to_owned()
    }
}

fn write_step(path: &mut String, step: Step<'_>) {
    // Writing to a string cannot fail.
    _ = match step {
        Step::Index(index) | Step::Entry(Token::Unsigned(index)) => write!(path, "[{index}]"),
        Step::Entry(Token::Signed(key)) => write!(path, "[{key}]"),
        Step::Entry(Token::Bool(key)) => write!(path, "[{key}]"),
        Step::Entry(Token::Str(key)) => {
            let key: String = String::from_utf8_lossy(key).chars().take(SHOWN_CHARACTERS).collect();
            if !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
                write!(path, ".{key}")
            } else {
                write!(path, "[{key:?}]")
            }
        }
        Step::Entry(_) | Step::Any => write!(path, "[*]"),
        Step::Key => write!(path, ".(key)"),
    };
}
