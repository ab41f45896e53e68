//! What a command is, and how the command line divides into commands.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use ovsdb::Uuid;

use crate::listing::Listing;
use crate::store::{Id, Store};
use crate::symbols::Symbols;
use crate::{Result, bail};

type Run = fn(&mut Context, &Command) -> Result<()>;
type Check = fn(&Command) -> Result<()>;

pub struct Spec {
    /// Options, name and arguments. The parser takes its rules from this text.
    pub usage: &'static str,
    pub help: &'static str,
    pub run: Run,
    /// Finds misspelt tables and columns before the database is contacted.
    pub check: Check,
}

impl Spec {
    pub const fn new(usage: &'static str, help: &'static str, run: Run) -> Self {
        Self { usage, help, run, check: |_| Ok(()) }
    }

    pub const fn checked(self, check: Check) -> Self {
        Self { check, ..self }
    }

    /// Such as `may-exist` and `id=@NAME`.
    pub fn options(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.usage.split(' ').map_while(|word| word.strip_prefix("[--")?.strip_suffix(']'))
    }

    fn name_and_arguments(&self) -> impl Iterator<Item = &'static str> {
        self.usage.split(' ').skip_while(|word| word.starts_with("[--"))
    }

    pub fn name(&self) -> &'static str {
        self.name_and_arguments().next().unwrap_or_default()
    }

    fn check_count(&self, args: &[String]) -> Result<()> {
        let (name, arguments) = (self.name(), Vec::from_iter(self.name_and_arguments().skip(1)));
        let optional =
            |word: &str| word.starts_with('[') && word.trim_end_matches('.').ends_with(']');
        let (least, most) =
            (arguments.iter().filter(|word| !optional(word)).count(), arguments.len());
        if args.len() < least {
            bail!("'{name}' command requires at least {least} arguments");
        }
        if args.len() > most && !self.usage.contains("...") {
            let misplaced = args.iter().any(|word| word.starts_with('-'));
            let note =
                " (note that options must precede command names and follow a \"--\" argument)";
            bail!(
                "'{name}' command takes at most {most} arguments{}",
                if misplaced { note } else { "" }
            );
        }
        Ok(())
    }
}

pub struct Command<'a> {
    pub spec: &'static Spec,
    pub args: &'a [String],
    options: BTreeMap<&'a str, Option<&'a str>>,
    words: &'a [String],
    /// No later command can see what the last one does.
    pub is_last: bool,
}

impl<'a> Command<'a> {
    /// Reads one command, whose name `find` looks up.
    pub fn parse(words: &'a [String], find: fn(&str) -> Result<&'static Spec>) -> Result<Self> {
        let count = words.iter().take_while(|word| word.starts_with('-')).count();
        let mut options = BTreeMap::new();
        for word in &words[..count] {
            let (name, value) = word
                .split_once('=')
                .map_or((word.as_str(), None), |(name, value)| (name, Some(value)));
            if options.insert(name, value).is_some() {
                bail!("'{name}' option specified multiple times");
            }
        }
        let Some((name, args)) = words[count..].split_first() else {
            bail!("missing command name (use --help for help)")
        };
        let spec = find(name)?;
        for (option, value) in &options {
            match spec.options().find(|usage| option.strip_prefix("--") == Some(name_of(usage))) {
                None => bail!("'{name}' command has no '{option}' option"),
                Some(usage) if usage.contains('=') == value.is_some() => {}
                Some(_) if value.is_some() => {
                    bail!("'{option}' option on '{name}' does not accept an argument")
                }
                Some(_) => bail!("missing argument to '{option}' option on '{name}' command"),
            }
        }
        spec.check_count(args)?;
        Ok(Self { spec, args, options, words, is_last: false })
    }

    pub fn has(&self, option: &str) -> bool {
        self.options.contains_key(option)
    }

    pub fn value(&self, option: &str) -> Option<&'a str> {
        *self.options.get(option)?
    }

    /// For the commands whose last argument is their subject.
    pub fn last_arg(&self) -> &'a str {
        self.args.last().map_or("", String::as_str)
    }

    /// What was found, or else nothing under `--if-exists` and an error without it.
    pub fn require<T>(
        &self,
        found: Option<T>,
        problem: impl FnOnce() -> String,
    ) -> Result<Option<T>> {
        if found.is_some() || self.has("--if-exists") { Ok(found) } else { Err(problem().into()) }
    }
}

impl Display for Command<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.words.join(" "))
    }
}

/// What one command prints.
pub enum Output {
    Text(String),
    Listing(Listing),
    /// The UUID of a new row, which is known only after the commit.
    Created(Uuid),
}

impl Default for Output {
    fn default() -> Self {
        Self::Text(String::new())
    }
}

/// What the commands of one attempt share.
pub struct Context<'a> {
    pub store: Store<'a>,
    pub root: Id,
    pub symbols: Symbols,
    pub output: Output,
    /// The interfaces whose set-up is checked once the switch has applied the change.
    pub new_interfaces: Vec<Id>,
}

impl Context<'_> {
    pub fn print(&mut self, line: impl Display) {
        if let Output::Text(text) = &mut self.output {
            let _ = writeln!(text, "{line}");
        }
    }

    pub fn print_sorted(&mut self, mut lines: Vec<String>) {
        lines.sort();
        lines.iter().for_each(|line| self.print(line));
    }
}

/// The name in a usage such as `db=TARGET`.
pub fn name_of(usage: &str) -> &str {
    usage.split(['=', '[']).next().unwrap_or(usage)
}
