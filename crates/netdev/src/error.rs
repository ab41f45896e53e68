//! Why a port cannot be opened or changed.

use std::fmt::Display;
use std::io;

const MORE_FILES: &str = "raise the limit on open files";
/// Shortages, and things that another process still holds.
const TRANSIENT: [i32; 8] = {
    use libc::*;
    [EMFILE, ENFILE, ENOMEM, ENOBUFS, ENOSPC, EAGAIN, EBUSY, EINTR]
};

/// A failure, with what the operator can do about it where that is known.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}{}", remedy.as_ref().map(|remedy| format!("; {remedy}")).unwrap_or_default())]
pub struct Error {
    pub cause: String,
    pub remedy: Option<String>,
    /// Whether the same attempt may succeed later, with no event to say when.
    pub is_transient: bool,
}

impl Error {
    pub fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), remedy: None, is_transient: false }
    }

    pub fn transient(self) -> Self {
        Self { is_transient: true, ..self }
    }

    /// A lack of descriptors keeps its own, whichever step it has struck.
    pub fn remedy(self, remedy: impl Display) -> Self {
        if self.is_lack_of_descriptors() {
            return self;
        }
        Self { remedy: Some(remedy.to_string()), ..self }
    }

    pub(crate) fn is_lack_of_descriptors(&self) -> bool {
        self.remedy.as_deref() == Some(MORE_FILES)
    }

    /// Names the step that failed.
    pub fn during(self, step: impl Display) -> Self {
        Self { cause: format!("{step}: {}", self.cause), ..self }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let remedy = match error.raw_os_error() {
            Some(libc::ENODEV) => Some("create the device, and the port will pick it up"),
            Some(libc::EPERM | libc::EACCES) => Some("run the switch as root"),
            Some(libc::EMFILE | libc::ENFILE) => Some(MORE_FILES),
            _ => None,
        };
        let is_transient = error.kind() == io::ErrorKind::AddrInUse
            || error.raw_os_error().is_some_and(|code| TRANSIENT.contains(&code));
        let text = error.to_string();
        let cause = text.split(" (os error").next().unwrap_or_default();
        Self { cause: cause.to_owned(), remedy: remedy.map(String::from), is_transient }
    }
}
