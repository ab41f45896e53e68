//! Reads the command line.

use std::ffi::OsString;

use runtime::log;

use crate::options::{Format, Options};
use clap::{CommandFactory, FromArgMatches};

impl Options {
    /// Parses the command line, or exits.
    pub fn read() -> Self {
        Self::try_read(log::arguments()).unwrap_or_else(|error| {
            let is_help = error.kind() == clap::error::ErrorKind::DisplayHelp;
            is_help
                .then(Self::for_help)
                .flatten()
                .unwrap_or_else(|| runtime::exit_with_usage(error))
        })
    }

    /// `COMMAND --help` stands for `help COMMAND`.
    fn for_help() -> Option<Self> {
        let others = log::arguments().filter(|word| word != "--help" && word != "-h");
        let name = Self::try_read(others).ok()?.words.into_iter().next()?;
        crate::commands::named(&name).ok()?;
        Self::try_read(["ofctl", "help", &name].into_iter().map(OsString::from)).ok()
    }

    pub fn help() -> String {
        Self::command().after_help(crate::commands::help()).render_help().to_string()
    }

    pub fn list() -> String {
        let command = Self::command().after_help(crate::commands::help());
        let line = |option: &clap::Arg| {
            let value = if option.get_action().takes_values() { "=ARG" } else { "" };
            let short =
                option.get_short().map(|short| format!(" -{short}{}", value.replace('=', " ")));
            Some(format!("--{}{value}{}\n", option.get_long()?, short.unwrap_or_default()))
        };
        command.get_arguments().filter_map(line).collect()
    }

    fn try_read(arguments: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        let matches =
            Self::command().after_help(crate::commands::help()).try_get_matches_from(arguments)?;
        let mut options = Self::from_arg_matches(&matches)?;
        let mut keys = Vec::new();
        for (id, fields) in [("sort", &options.sort), ("rsort", &options.rsort)] {
            let positions = matches.indices_of(id).into_iter().flatten();
            keys.extend(positions.zip(fields.iter().map(|field| (field.clone(), id == "rsort"))));
        }
        keys.sort();
        if options.json {
            options.format = Format::Json;
        }
        options.bundle |= options.words.first().is_some_and(|command| command == "bundle");
        options.sort_keys = keys.into_iter().map(|(_, key)| key).collect();
        Ok(options)
    }
}
