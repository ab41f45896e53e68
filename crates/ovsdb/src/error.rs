//! Errors, as the protocol reports them.

use std::fmt::Display;

use serde_json::{Value, json};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ErrorKind {
    #[error("aborted")]
    Aborted,
    #[error("constraint violation")]
    Constraint,
    #[error("domain error")]
    Domain,
    #[error("ovsdb error")]
    Duplicate,
    #[error("duplicate uuid")]
    DuplicateUuid,
    #[error("duplicate uuid-name")]
    DuplicateUuidName,
    #[error("referential integrity violation")]
    Integrity,
    #[error("I/O error")]
    Io,
    #[error("not allowed")]
    NotAllowed,
    #[error("not owner")]
    NotOwner,
    #[error("range error")]
    Range,
    #[error("resources exhausted")]
    Resources,
    #[error("syntax error")]
    Syntax,
    #[error("timed out")]
    TimedOut,
    #[error("unknown column")]
    UnknownColumn,
    #[error("unknown database")]
    UnknownDatabase,
    #[error("unknown function")]
    UnknownFunction,
    #[error("unknown mutator")]
    UnknownMutator,
}

impl ErrorKind {
    pub(crate) fn because(self, details: impl Into<String>) -> Error {
        Error { kind: self, details: details.into() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{kind}: {details}")]
pub struct Error {
    pub kind: ErrorKind,
    pub details: String,
}

impl Error {
    /// The same error, with where it arose before its details.
    pub(crate) fn within(self, context: impl Display) -> Self {
        self.kind.because(format!("{context}: {}", self.details))
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({"error": self.kind.to_string(), "details": self.details})
    }
}

/// Makes an `Err` of the given kind from format arguments.
macro_rules! refuse {
    ($kind:ident, $($details:tt)*) => {
        Err($crate::ErrorKind::$kind.because(format!($($details)*)))
    };
}
pub(crate) use refuse;
