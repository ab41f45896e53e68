//! The result of one check.

use std::fmt::Display;

use inspect::problems::{Problem, Severity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grade {
    Ok,
    /// Could be better, or may matter later.
    Note,
    /// Costs speed or a feature.
    Warn,
    /// Keeps ports or settings from working.
    Fail,
}

#[derive(Debug)]
pub struct Finding {
    pub grade: Grade,
    pub text: String,
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(text: impl Display) -> Self {
        Self { grade: Grade::Ok, text: text.to_string(), remedy: None }
    }

    pub fn new(grade: Grade, text: impl Display, remedy: impl Display) -> Self {
        Self { grade, text: text.to_string(), remedy: Some(remedy.to_string()) }
    }
}

impl From<Problem> for Finding {
    fn from(Problem { severity, text, remedy, .. }: Problem) -> Self {
        let grade = match severity {
            Severity::Failure => Grade::Fail,
            Severity::Warning => Grade::Warn,
            Severity::Note => Grade::Note,
        };
        Self::new(grade, text, remedy)
    }
}
