//! The ways in which actions are written, and the indexes that find them.

use std::fmt;

use super::table::FORMS;
use super::{Action, Argument};
use crate::text::{Input, Names, Result};

/// The arguments of one action, each as a [word](super::Word). No form may have more.
pub type Words = [u64; 8];

type Print = fn(&Action, &mut fmt::Formatter, &Names) -> fmt::Result;

/// One way to write an action, as text and on the wire.
#[derive(Debug)]
pub struct Form {
    /// The start of `syntax`.
    pub name: &'static str,
    /// With a word in capitals for each argument.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// Without one, the form has its own parser, printer and codec.
    pub layout: Option<Layout>,
    /// Replaces the parser that follows from `syntax` and `layout`.
    pub(crate) parse: Option<fn(Input) -> Result<Action>>,
    /// Replaces the printer that follows from them.
    pub(crate) print: Option<Print>,
    pub(super) fits: fn(&Action) -> bool,
}

/// The ways in which OpenFlow numbers actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Numbering {
    Of10,
    /// OpenFlow 1.1 and later.
    Of11,
    Nicira,
}

#[derive(Debug)]
pub struct Layout {
    pub(super) numbers: [Option<u8>; 3],
    pub arguments: &'static [Argument],
    /// Makes the action from valid arguments.
    pub build: fn(&Words) -> Action,
    /// The arguments of an action of this form.
    pub words: fn(&Action) -> Words,
}

impl Layout {
    pub fn number(&self, numbering: Numbering) -> Option<u16> {
        self.numbers[numbering as usize].map(u16::from)
    }

    #[inline]
    pub fn numbered(numbering: Numbering, number: u16) -> Option<&'static Self> {
        *BY_NUMBER[numbering as usize].get(usize::from(number))?
    }
}

impl Form {
    pub const ALL: &[&Self] = &{
        let mut all = [&FORMS[0][0]; count()];
        let (mut count, mut variants) = (0, FORMS);
        while let [forms, rest @ ..] = variants {
            let mut index = 0;
            while index < forms.len() {
                all[count] = &forms[index];
                (count, index) = (count + 1, index + 1);
            }
            variants = rest;
        }
        all
    };

    /// The first form with this name, in either case.
    pub fn named(name: &str) -> Option<&'static Self> {
        let chain = (0..=u8::MAX).map(|step| hash(name).wrapping_add(step));
        chain.map_while(|at| BY_NAME[usize::from(at)]).find(|it| it.name.eq_ignore_ascii_case(name))
    }

    /// What follows the name in `syntax`.
    pub(crate) fn template(&self) -> &'static str {
        &self.syntax[self.name.len()..]
    }
}

impl Action {
    pub fn form(&self) -> Option<&'static Form> {
        self.forms().iter().find(|form| (form.fits)(self))
    }

    /// The word that the action's text starts with.
    pub fn name(&self) -> &'static str {
        self.form().map_or("unknown", |form| form.name)
    }
}

pub(super) const fn name_in(syntax: &str) -> &str {
    let mut end = 0;
    while end < syntax.len() && !matches!(syntax.as_bytes()[end], b':' | b'(') {
        end += 1;
    }
    syntax.split_at(end).0
}

pub(super) fn padded<const N: usize>(arguments: [u64; N]) -> Words {
    const { assert!(N <= size_of::<Words>() / 8) };
    std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0))
}

const fn count() -> usize {
    let (mut count, mut variants) = (0, FORMS);
    while let [forms, rest @ ..] = variants {
        (count, variants) = (count + forms.len(), rest);
    }
    count
}

const fn hash(name: &str) -> u8 {
    let (mut hash, mut bytes) = (0u8, name.as_bytes());
    while let [byte, rest @ ..] = bytes {
        (hash, bytes) = (hash.wrapping_mul(31).wrapping_add(byte.to_ascii_lowercase()), rest);
    }
    hash
}

static BY_NAME: [Option<&Form>; 256] = {
    let (mut index, mut forms) = ([None; 256], Form::ALL);
    while let [form, rest @ ..] = forms {
        let mut at = hash(form.name);
        while index[at as usize].is_some() {
            at = at.wrapping_add(1);
        }
        (index[at as usize], forms) = (Some(*form), rest);
    }
    index
};

static BY_NUMBER: [[Option<&Layout>; 256]; 3] = {
    let (mut index, mut forms) = ([[None; 256]; 3], Form::ALL);
    while let [form, rest @ ..] = forms {
        let mut numbering = 0;
        while let (Some(layout), ..3) = (&form.layout, numbering) {
            if let Some(number) = layout.numbers[numbering] {
                let earlier = index[numbering][number as usize].replace(layout);
                assert!(earlier.is_none(), "two actions have the same number");
            }
            numbering += 1;
        }
        forms = rest;
    }
    index
};
