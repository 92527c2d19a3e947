//! Whether one plugin can take another's place, by their manifests alone.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use crate::host::error::list;
use crate::host::manifest::{
    Class, Manifest, NoChoice, StatePlan, choose_class, compare, plan_state,
};

/// What [`Inspection::check_replacement`](super::Inspection::check_replacement) found.
///
/// It prints as a line for each old class. It serializes as `compatible` and `classes`, each of
/// which has `class`, `replacement`, `carries_state` and `problems`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[must_use]
pub struct Replacement {
    compatible: bool,
    classes: Vec<Verdict>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
struct Verdict {
    class: String,
    /// The new class that a swap would take, if one has the interface's name.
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

    /// Each old class that cannot be replaced, with a reason. A class may have several.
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
