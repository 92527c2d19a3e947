//! Decides from two manifests whether one plugin can replace another.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use crate::host::error::list;
use crate::host::manifest::{
    Class, Manifest, NoChoice, StatePlan, choose_class, compare, plan_state,
};

/// What [`Inspection::check_replacement`](super::Inspection::check_replacement) found.
///
/// It prints as one line for each class of the old plugin. It serializes with the fields
/// `compatible` and `classes`. Each item of `classes` has the fields `class`, `replacement`,
/// `carries_state` and `problems`.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// # let v2_path = plugin_builder::rust("tally-v2");
/// use objsys::Inspection;
///
/// let (old, new) = (Inspection::of(&v1_path)?, Inspection::of(&v2_path)?);
/// let replacement = Inspection::check_replacement(&old, &new);
/// for (class, problem) in replacement.problems() {
///     eprintln!("{class}: {problem}");
/// }
/// assert!(replacement.is_compatible());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[must_use]
pub struct Replacement {
    compatible: bool,
    classes: Vec<Verdict>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
struct Verdict {
    class: String,
    /// The new class that a swap would choose, if any class has an interface of the same name.
    replacement: Option<String>,
    carries_state: bool,
    problems: Vec<String>,
}

impl Replacement {
    pub(super) fn check(old: &Manifest, new: &Manifest) -> Self {
        let classes: Vec<_> = old.classes.iter().map(|it| judge(it, new)).collect();
        Self { compatible: classes.iter().all(|it| it.problems.is_empty()), classes }
    }

    /// Whether every old class can be replaced, with no state lost.
    pub fn is_compatible(&self) -> bool {
        self.compatible
    }

    /// Pairs of an old class's name and a reason that it cannot be replaced. A class may have
    /// several reasons.
    pub fn problems(&self) -> impl Iterator<Item = (&str, &str)> {
        self.classes.iter().flat_map(|verdict| {
            let problems = verdict.problems.iter();
            problems.map(|problem| (verdict.class.as_str(), problem.as_str()))
        })
    }
}

fn judge(old: &Class, plugin: &Manifest) -> Verdict {
    let mut verdict = Verdict {
        class: old.name.clone(),
        replacement: None,
        carries_state: false,
        problems: Vec::new(),
    };
    let interface = &old.interfaces.root().name;
    let chosen = choose_class(&plugin.classes, interface, Some(&old.name), |class| {
        (&class.name, &class.interfaces)
    });
    let new = match chosen {
        Ok(new) => new,
        Err(NoChoice::None(mismatch)) => {
            verdict.problems.push(mismatch.to_string());
            return verdict;
        }
        Err(NoChoice::Several(classes)) => {
            let problem = format!("several classes would do: {}", list(&classes));
            verdict.problems.push(problem);
            return verdict;
        }
    };
    if let Err(mismatch) = compare(&old.interfaces, &new.interfaces) {
        verdict.problems.push(mismatch.to_string());
    }
    if new.interfaces.root().names().any(|name| name == interface) {
        verdict.replacement = Some(new.name.clone());
        match plan_state(
            (old.state.as_ref(), &old.interfaces),
            (new.state.as_ref(), &new.interfaces),
        ) {
            StatePlan::Nothing => {}
            StatePlan::Carry(_) => verdict.carries_state = verdict.problems.is_empty(),
            StatePlan::Refuse(why) => verdict.problems.push(format!("state would be lost: {why}")),
        }
    }
    verdict
}

impl Display for Replacement {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.classes.iter().map(Verdict::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl Display for Verdict {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let class = &self.class;
        match &self.replacement {
            Some(new) if self.problems.is_empty() => {
                let state = if self.carries_state {
                    "its state is carried"
                } else {
                    "it has no state to carry"
                };
                write!(f, "`{class}` can be replaced by `{new}`; {state}")
            }
            _ => write!(f, "`{class}` cannot be replaced: {}", self.problems.join("; ")),
        }
    }
}
