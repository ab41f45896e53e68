//! The bytes that follow from a form's numbers and arguments.

use flow::action::{Kind, Layout, Numbering, Word, Words};
use flow::{Action, Narrow, Subfield, Version};

use super::fields::{read_field, read_zeros, subfield, with_header, writable};
use super::{nicira, standard};
use crate::Result;
use crate::check::ensure;
use crate::codec::bytes::{Put, Reader};
use crate::error::Error;

/// The size of an action's header.
fn start(numbering: Numbering) -> usize {
    if numbering == Numbering::Nicira { 10 } else { 4 }
}

pub fn read(numbering: Numbering, number: u16, body: &mut Reader) -> Result<Action> {
    let layout = Layout::numbered(numbering, number).ok_or(match numbering {
        Numbering::Nicira => Error::OFPBAC_BAD_VENDOR_TYPE,
        _ => Error::OFPBAC_BAD_TYPE,
    })?;
    let (mut words, len) = (Words::default(), start(numbering) + body.rest.len());
    for (index, argument) in layout.arguments.iter().enumerate() {
        let gap = body.take(argument.gap(len - body.rest.len()))?;
        if argument.padding_is_zero {
            ensure(gap.iter().all(|byte| *byte == 0), Error::NXBRC_MUST_BE_ZERO)?;
        }
        words[index] = match argument.kind {
            Kind::Bits => read_bits(body, index + 1 == layout.arguments.len())?.to_word(),
            _ => body.wide(argument.bytes)?.narrow::<u64>(),
        };
        ensure((argument.is_valid)(words[index]), Error::OFPBAC_BAD_ARGUMENT)?;
    }
    let action = (layout.build)(&words);
    action.written_run().map(writable).transpose()?;
    Ok(action)
}

/// A field's header has two sizes, so any number of zeros may follow the last.
fn read_bits(body: &mut Reader, is_last: bool) -> Result<Subfield> {
    let (offset, field, width) = (body.get()?, read_field(body)?, body.get()?);
    if is_last {
        read_zeros(body)?;
    }
    subfield(field, offset, width)
}

pub fn write(action: &Action, version: Version, out: &mut Vec<u8>) {
    let Some(layout) = action.form().and_then(|form| form.layout.as_ref()) else { return };
    let own = if version == Version::V10 { Numbering::Of10 } else { Numbering::Of11 };
    let first = out.len();
    if let Some(kind) = layout.number(own) {
        standard(out, kind, |out| write_arguments(action, layout, first, out));
    } else if let Some(subtype) = layout.number(Numbering::Nicira) {
        nicira(out, subtype, |out| write_arguments(action, layout, first, out));
    }
}

/// The action begins at `first` in `out`.
fn write_arguments<'a>(
    action: &Action,
    layout: &Layout,
    first: usize,
    out: &'a mut Vec<u8>,
) -> &'a mut Vec<u8> {
    for (argument, word) in layout.arguments.iter().zip((layout.words)(action)) {
        out.zeros(argument.gap(out.len() - first));
        if argument.kind == Kind::Bits {
            let Subfield { field, offset, width } = Subfield::from_word(word);
            with_header(out.put(offset), field).put(width);
        } else {
            out.wide(word.into(), argument.bytes);
        }
    }
    out
}
