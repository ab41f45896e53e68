//! The `learn` action: a template for a rule, filled in from a packet.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::choice::{parse_short_subfield, with_short_header};
use crate::field::{Field, Subfield};
use crate::parse_error;
use crate::text::{
    Hex, Names, Options, Result, ValueText, pairs, parse_number, parse_subfield, parse_value,
};
use crate::tlv::Wide;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Learn {
    pub table: u8,
    pub priority: u16,
    pub cookie: u64,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub fin_idle_timeout: u16,
    pub fin_hard_timeout: u16,
    pub send_flow_rem: bool,
    /// The learned rules go when the last action with this flag, table and cookie does.
    pub delete_learned: bool,
    /// The most rules with this table and cookie; zero for no limit.
    pub limit: u32,
    /// One bit, which says whether the limit let the rule in.
    pub result: Option<Subfield>,
    pub specs: Box<[LearnSpec]>,
}

/// One term of the new rule's match, or one of its actions.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LearnSpec {
    pub source: LearnSource,
    pub target: LearnTarget,
    pub width: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum LearnSource {
    Field(Subfield),
    Immediate(Box<Wide>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum LearnTarget {
    Match(Subfield),
    Load(Subfield),
    Output,
}

const DEFAULT_PRIORITY: u16 = 0x8000;

impl Default for Learn {
    fn default() -> Self {
        Self {
            table: 1,
            priority: DEFAULT_PRIORITY,
            cookie: 0,
            idle_timeout: 0,
            hard_timeout: 0,
            fin_idle_timeout: 0,
            fin_hard_timeout: 0,
            send_flow_rem: false,
            delete_learned: false,
            limit: 0,
            result: None,
            specs: Box::default(),
        }
    }
}

impl Learn {
    pub(crate) fn parse(text: &str, names: &Names) -> Result<Self> {
        let (mut learn, mut specs) = (Self::default(), Vec::new());
        for (key, value) in pairs(text) {
            match key {
                "table" => match names.parse_table(value) {
                    None => return Err(parse_error!("unknown table \"{value}\"")),
                    Some(u8::MAX) => {
                        return Err(parse_error!(
                            "{text}: table id 255 not valid for `learn' action"
                        ));
                    }
                    Some(table) => learn.table = table,
                },
                "priority" => learn.priority = parse_number(value, key)?,
                "idle_timeout" => learn.idle_timeout = parse_number(value, key)?,
                "hard_timeout" => learn.hard_timeout = parse_number(value, key)?,
                "fin_idle_timeout" => learn.fin_idle_timeout = parse_number(value, key)?,
                "fin_hard_timeout" => learn.fin_hard_timeout = parse_number(value, key)?,
                "cookie" => learn.cookie = parse_number(value, key)?,
                "send_flow_rem" => learn.send_flow_rem = true,
                "delete_learned" => learn.delete_learned = true,
                "limit" => learn.limit = parse_number(value, key)?,
                "result_dst" => learn.result = Some(parse_result(value)?),
                "load" => specs.push(parse_load(value)?),
                "output" => specs.push(LearnSpec::copy(
                    parse_short_subfield(value, value)?,
                    LearnTarget::Output,
                )),
                _ => specs.push(parse_match(key, value, text, names)?),
            }
        }
        Ok(Self { specs: specs.into(), ..learn })
    }

    pub(crate) fn write(&self, f: &mut fmt::Formatter, names: &Names) -> fmt::Result {
        let mut options = Options::default();
        options.some("table", Some(names.table(self.table)));
        options.unless("idle_timeout", self.idle_timeout, 0);
        options.unless("hard_timeout", self.hard_timeout, 0);
        options.unless("fin_idle_timeout", self.fin_idle_timeout, 0);
        options.unless("fin_hard_timeout", self.fin_hard_timeout, 0);
        options.unless("priority", self.priority, DEFAULT_PRIORITY);
        options
            .when(self.send_flow_rem, "send_flow_rem")
            .when(self.delete_learned, "delete_learned");
        options.some("cookie", (self.cookie != 0).then_some(Hex(self.cookie)));
        options.unless("limit", self.limit, 0).some("result_dst", self.result);
        for spec in &self.specs {
            options.when(true, fmt::from_fn(|f| spec.write(f, names)));
        }
        write!(f, "learn({options})")
    }
}

impl LearnSpec {
    fn copy(source: Subfield, target: LearnTarget) -> Self {
        Self { source: LearnSource::Field(source), target, width: source.width }
    }

    fn write(&self, f: &mut fmt::Formatter, names: &Names) -> fmt::Result {
        use {LearnSource as From, LearnTarget as To};
        let source: &dyn fmt::Display = match &self.source {
            From::Field(source) => source,
            From::Immediate(value) => value,
        };
        match (&self.source, self.target) {
            (From::Immediate(value), To::Match(target)) if has_spelling(target, value) => {
                let (field, value) = (target.field, value.get(0, 128));
                let text = ValueText { field, value, mask: field.exact_mask(), names };
                write!(f, "{}={text}", field.name())
            }
            (From::Field(source), To::Match(target)) if *source == target => write!(f, "{target}"),
            (_, To::Match(target)) => write!(f, "{target}={source}"),
            (_, To::Load(target)) => write!(f, "load:{source}->{target}"),
            (_, To::Output) => write!(f, "output:{source}"),
        }
    }
}

/// Whether an immediate value for `target` is written in its field's own way.
fn is_whole(target: Subfield) -> bool {
    target == Subfield::whole(target.field) && target.field.tlv_index().is_none()
}

/// Whether that way can say `value`, which a controller may have set to any number.
fn has_spelling(target: Subfield, value: &Wide) -> bool {
    let (field, names) = (target.field, Names::NONE);
    let text = ValueText { field, value: value.get(0, 128), mask: field.exact_mask(), names };
    is_whole(target) && parse_whole(field, &text.to_string(), names).is_ok_and(|it| it == *value)
}

fn parse_result(text: &str) -> Result<Subfield> {
    match parse_subfield(text)? {
        bit if !bit.field.info().writable => Err(parse_error!("{} is read-only", bit.field.name())),
        bit @ Subfield { width: 1, .. } => Ok(bit),
        _ => Err(parse_error!("result_dst in 'learn' action must be a single bit")),
    }
}

fn immediate(value: Wide, target: Subfield, text: &str) -> Result<LearnSource> {
    if !value.fits(target.width) {
        return Err(parse_error!("{text}: value does not fit into {} bits", target.width));
    }
    Ok(LearnSource::Immediate(Box::new(value)))
}

fn parse_load(text: &str) -> Result<LearnSpec> {
    let (source, target) = match text.split_once("->") {
        None => return Err(parse_error!("load: missing `->' in `{text}'")),
        Some(("", _)) => return Err(parse_error!("load: missing source before `->' in `{text}'")),
        Some(sides) => sides,
    };
    let value = Wide::parse(source);
    if value.is_none() && source.starts_with(|c: char| c.is_ascii_digit()) {
        return Err(parse_error!("load: garbage before `->' in `{text}'"));
    }
    let target = parse_short_subfield(target, text)?;
    let source = match value {
        Some(value) => immediate(value, target, text)?,
        None => LearnSource::Field(with_short_header(crate::text::parse_move(text)?.0, text)?),
    };
    Ok(LearnSpec { source, target: LearnTarget::Load(target), width: target.width })
}

fn parse_match(name: &str, value: &str, text: &str, names: &Names) -> Result<LearnSpec> {
    if Field::from_any_name(name.split('[').next().unwrap_or(name)).is_none() {
        return Err(parse_error!("{text}: unknown keyword {name}"));
    }
    let target = parse_short_subfield(name, text)?;
    let width = target.width;
    let source = match parse_subfield(if value.is_empty() { name } else { value }) {
        Ok(source) if source.width == width => LearnSource::Field(with_short_header(source, text)?),
        Ok(source) => {
            let theirs = source.width;
            return Err(parse_error!(
                "{text}: bit widths of {name} ({theirs}) and {value} ({width}) differ"
            ));
        }
        Err(no_field) => {
            let number = parse_immediate(target, value, text, names).map_err(|no_value| {
                parse_error!(
                    "{text}: {name} value {value} cannot be parsed as a subfield ({no_field}) or \
                     an immediate value ({no_value})"
                )
            })?;
            immediate(number, target, text)?
        }
    };
    Ok(LearnSpec { source, target: LearnTarget::Match(target), width })
}

fn parse_immediate(target: Subfield, value: &str, text: &str, names: &Names) -> Result<Wide> {
    if !is_whole(target) {
        return Wide::parse(value)
            .ok_or_else(|| parse_error!("{text}: cannot parse integer value"));
    }
    // What the field's own way cannot say is printed in hexadecimal.
    let odd = Wide::parse(value).filter(|odd| odd.fits(target.width) && !has_spelling(target, odd));
    odd.filter(|_| value.starts_with("0x"))
        .map_or_else(|| parse_whole(target.field, value, names), Ok)
}

fn parse_whole(field: Field, text: &str, names: &Names) -> Result<Wide> {
    let stored = field.info().stored;
    match parse_value(field, text, names)? {
        (value, mask) if mask & stored == stored => Ok(value.into()),
        _ => Err(parse_error!("{text}: wildcards not allowed here")),
    }
}
