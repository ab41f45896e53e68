//! Why a port cannot be opened or changed.

use std::fmt::Display;

/// A failure, with what the operator can do about it where that is known.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}{}", remedy.as_ref().map(|remedy| format!("; {remedy}")).unwrap_or_default())]
pub struct Error {
    cause: String,
    remedy: Option<String>,
}

impl Error {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), remedy: None }
    }

    pub(crate) fn remedy(self, remedy: impl Display) -> Self {
        Self { remedy: Some(remedy.to_string()), ..self }
    }
}
