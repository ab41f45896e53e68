//! The text that follows from a form's syntax and arguments.
//!
//! That is `name`, `name:A:B`, `name(A,B)`, or `name(a=A,b=B)`, where an argument that is left out
//! is zero.

use std::fmt::{self, Display};

use super::{
    Hex, Input, Names, Options, Result, ValueText, pairs, parse_number, parse_subfield, parse_value,
};
use crate::action::{Action, Argument, Form, Kind, Word, Words};
use crate::field::Subfield;
use crate::narrow::Narrow;
use crate::parse_error;
use crate::port::PortNo;

impl Form {
    pub(super) fn read(&self, input: Input) -> Result<Action> {
        match (self.parse, &self.layout) {
            (Some(parse), _) => parse(input),
            (None, Some(layout)) => Ok((layout.build)(&self.read_words(layout.arguments, input)?)),
            (None, None) => Err(parse_error!("{} has no text form", self.name)),
        }
    }

    fn read_words(&self, arguments: &[Argument], input: Input) -> Result<Words> {
        let (Input { text, names, .. }, name) = (input, self.name);
        let mut words = Words::default();
        if arguments.is_empty() && !text.is_empty() {
            return Err(parse_error!("{name} takes no argument"));
        } else if self.has_keys() {
            for (key, value) in pairs(text) {
                let index = (self.keys().position(|known| known == key))
                    .ok_or_else(|| parse_error!("invalid key '{key}' in '{name}' argument"))?;
                words[index] = arguments[index].read(value, key, names)?;
            }
        } else if text.is_empty() && self.separator() == ',' {
            return Err(parse_error!(
                "{name}: expected {}.",
                name.rsplit('_').next().unwrap_or(name)
            ));
        } else {
            let mut values = text.splitn(arguments.len(), self.separator());
            for (word, argument) in words.iter_mut().zip(arguments) {
                let value = (values.next())
                    .ok_or_else(|| parse_error!("\"{name}\" syntax is \"{}\"", self.syntax))?;
                *word = argument.read(value, name, names)?;
            }
        }
        Ok(words)
    }

    pub(super) fn write(
        &self,
        action: &Action,
        f: &mut fmt::Formatter,
        names: &Names,
    ) -> fmt::Result {
        let layout = match (self.print, &self.layout) {
            (Some(print), _) => return print(action, f, names),
            (None, Some(layout)) => layout,
            (None, None) => return write!(f, "{action:?}"),
        };
        let arguments = layout.arguments.iter().zip((layout.words)(action));
        f.write_str(self.name)?;
        if self.has_keys() {
            let mut options = Options::default();
            for (key, (argument, word)) in self.keys().zip(arguments) {
                options.some(key, (word != 0).then(|| argument.text(word, names)));
            }
            return write!(f, "({options})");
        }
        for (index, (argument, word)) in arguments.enumerate() {
            let before = if index == 0 && self.separator() == ',' { '(' } else { self.separator() };
            write!(f, "{before}{}", argument.text(word, names))?;
        }
        f.write_str(if self.separator() == ',' { ")" } else { "" })
    }

    fn separator(&self) -> char {
        if self.template().starts_with('(') { ',' } else { ':' }
    }

    fn has_keys(&self) -> bool {
        self.template().contains('=')
    }

    fn keys(&self) -> impl Iterator<Item = &'static str> {
        pairs(self.template().trim_matches(['(', ')'])).map(|(key, _)| key)
    }
}

impl Argument {
    fn read(&self, text: &str, name: &str, names: &Names) -> Result<u64> {
        let name = self.label.unwrap_or(name);
        let word = match (self.kind, self.bytes) {
            (Kind::Like(field), _) => match parse_value(field, text, names)? {
                (value, mask) if mask == field.exact_mask() => value.narrow::<u64>(),
                _ => return Err(parse_error!("{text}: {name} takes no mask")),
            },
            (Kind::Bits, _) => match text.split_once(']') {
                Some((_, rest)) if !rest.is_empty() => {
                    return Err(parse_error!("{rest}: trailing garbage following {name}"));
                }
                _ => parse_subfield(text)?.to_word(),
            },
            (Kind::Port, _) => names
                .parse_port(text)
                .ok_or_else(|| parse_error!("{text}: unknown port"))?
                .to_word(),
            (Kind::Table, _) => names
                .parse_table(text)
                .ok_or_else(|| parse_error!("unknown table \"{text}\""))?
                .into(),
            (_, 1) => parse_number::<u8>(text, name)?.into(),
            (_, 2) => parse_number::<u16>(text, name)?.into(),
            (_, 4) => parse_number::<u32>(text, name)?.into(),
            _ => parse_number(text, name)?,
        };
        if (self.is_valid)(word) {
            Ok(word)
        } else {
            Err(parse_error!("{text}: {}", self.complaint))
        }
    }

    fn text(&self, word: u64, names: &Names) -> impl Display {
        fmt::from_fn(move |f| match self.kind {
            Kind::Decimal => word.fmt(f),
            Kind::Hex => Hex(word).fmt(f),
            Kind::EthType => write!(f, "{word:#06x}"),
            Kind::Port => names.port(PortNo::from_word(word)).fmt(f),
            Kind::Table => names.table(word.low::<u8>()).fmt(f),
            Kind::Bits => Subfield::from_word(word).fmt(f),
            Kind::Like(field) => {
                ValueText { field, value: word.into(), mask: field.exact_mask(), names }.fmt(f)
            }
        })
    }
}
