//! What every command needs: the options, the allowed formats, names and xids.

use std::cell::{Cell, OnceCell};
use std::io::IsTerminal;

use flow::text::{self, Names};
use flow::{PortNo, Version, Versions};
use openflow::Formats;
use openflow::text::Printer;
use runtime::terminal::fit_for;

use crate::Result;
use crate::colour::Palette;
use crate::options::{Format, Options};

pub struct Context<'a> {
    pub options: &'a Options,
    /// What `-O` and `-F` allow.
    pub formats: Formats,
    palette: Option<Palette>,
    last_xid: Cell<u32>,
    pub names: OnceCell<Names>,
}

impl<'a> Context<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        let formats = allowed_formats(options)?;
        Ok(Self {
            options,
            formats,
            palette: Palette::new(options.color),
            last_xid: Cell::new(0),
            names: OnceCell::new(),
        })
    }

    pub fn versions(&self) -> Versions {
        let is_allowed = |version: &Version| self.formats.intersects(Formats::of_version(*version));
        Version::ALL.into_iter().filter(is_allowed).collect()
    }

    pub fn next_xid(&self) -> u32 {
        self.last_xid.update(|xid| xid.wrapping_add(1));
        self.last_xid.get()
    }

    /// Prints `text` with its rules in colour, if that is wanted.
    pub fn print_rules(&self, text: &str) {
        match &self.palette {
            Some(palette) => {
                runtime::print_styled(&palette.paint(&fit_for(&std::io::stdout(), text)))
            }
            None => runtime::print(text),
        }
    }

    /// The names of the switch, if they have been needed.
    pub fn known_names(&self) -> &Names {
        self.names.get().unwrap_or(Names::NONE)
    }

    /// Runs `parse`; only if it fails does it get the names of `switch`, which cost a dump.
    pub fn parse<T>(&self, switch: &str, parse: impl Fn(&Names) -> text::Result<T>) -> Result<T> {
        match parse(self.known_names()) {
            Err(_) if self.names.get().is_none() && !self.options.no_names => {
                Ok(parse(self.names_of(switch)?)?)
            }
            parsed => Ok(parsed?),
        }
    }

    pub fn parse_port(&self, switch: &str, port: &str) -> Result<PortNo> {
        self.parse(switch, |names| {
            names
                .parse_port(port)
                .ok_or_else(|| flow::parse_error!("{switch}: unknown port `{port}'"))
        })
    }

    pub fn shows_names(&self) -> bool {
        let is_for_reader = self.options.format == Format::Text && std::io::stdout().is_terminal();
        self.options.names || !self.options.no_names && is_for_reader
    }

    /// The printer for messages from `switch`; `-m` adds to `verbosity`.
    pub fn printer(&self, switch: &str, verbosity: u8) -> Result<Printer<'_>> {
        let names = if self.shows_names() { self.names_of(switch)? } else { Names::NONE };
        Ok(Printer { names, ..self.offline_printer(verbosity) })
    }

    pub fn offline_printer(&self, verbosity: u8) -> Printer<'static> {
        let verbosity = verbosity.saturating_add(self.options.more);
        Printer { names: Names::NONE, verbosity, describe_packet: packet::describe }
    }
}

fn words(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' ']).filter(|word| !word.is_empty())
}

fn allowed_formats(options: &Options) -> Result<Formats> {
    let version =
        |name| Version::from_name(name).ok_or(format!("Unknown OpenFlow version: \"{name}\""));
    let mut versions: Vec<Version> = (words(options.protocols.as_deref().unwrap_or("OpenFlow10")))
        .map(version)
        .collect::<std::result::Result<_, _>>()?;
    if options.bundle {
        versions.retain(|version| *version >= Version::V13);
        if versions.is_empty() {
            versions.push(Version::V14);
        }
    }
    let format = |name| Formats::named(name).ok_or(format!("{name}: unknown flow protocol"));
    let formats: Formats = (words(options.flow_format.as_deref().unwrap_or("any")))
        .map(format)
        .collect::<std::result::Result<_, _>>()?;
    let allowed = formats & versions.iter().copied().map(Formats::of_version).collect();
    if allowed.is_empty() {
        let versions: Vec<_> = versions.iter().map(Version::to_string).collect();
        return Err(format!(
            "None of the enabled OpenFlow versions ({}) supports any of the enabled flow formats \
             ({formats}).  (Use -O to enable additional OpenFlow versions or -F to enable \
             additional flow formats.)",
            versions.join(", ")
        )
        .into());
    }
    Ok(allowed)
}
