//! The comma-separated options of an action.

use std::fmt::{self, Display, Write};

#[derive(Default)]
pub(crate) struct Options(String);

impl Options {
    pub fn when(&mut self, holds: bool, option: impl Display) -> &mut Self {
        if holds {
            let separator = if self.0.is_empty() { "" } else { "," };
            _ = write!(self.0, "{separator}{option}");
        }
        self
    }

    pub fn some(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.when(true, format_args!("{name}={value}")),
            None => self,
        }
    }

    pub fn unless<T: Display + PartialEq>(
        &mut self,
        name: &str,
        value: T,
        default: T,
    ) -> &mut Self {
        self.some(name, (value != default).then_some(value))
    }
}

impl Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
