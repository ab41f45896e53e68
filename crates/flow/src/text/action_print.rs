//! Printing lists of actions, and the actions whose text is irregular.

use std::fmt::{self, Display};

use super::value::TlvText;
use super::{Hex, Names, Options, ValueText};
use crate::action::{Action, Controller, PacketInReason, SetField};
use crate::field::Field;
use crate::port::PortNo;
use crate::tlv::Tlv;

/// Prints actions and instructions, or `drop` if there are none.
pub struct ActionsText<'a>(pub &'a [Action], pub &'a Names);

impl Display for ActionsText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("drop");
        }
        separated(f, ",", self.0, |f, action| match action.form() {
            Some(form) => form.write(action, f, self.1),
            None => write!(f, "{action:?}"),
        })
    }
}

fn separated<T>(
    f: &mut fmt::Formatter,
    separator: &str,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut fmt::Formatter, T) -> fmt::Result,
) -> fmt::Result {
    items.into_iter().enumerate().try_for_each(|(index, item)| {
        f.write_str(if index == 0 { "" } else { separator })?;
        write(f, item)
    })
}

pub(crate) fn dotted(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |f| separated(f, ".", bytes, |f, byte| write!(f, "{byte:02x}")))
}

pub(crate) fn write_output(
    f: &mut fmt::Formatter,
    port: PortNo,
    max_len: u16,
    names: &Names,
) -> fmt::Result {
    match port {
        PortNo::CONTROLLER => write!(f, "CONTROLLER:{max_len}"),
        _ if port.is_reserved() => port.fmt(f),
        _ => write!(f, "output:{}", names.port(port)),
    }
}

pub(crate) fn write_dec_ttl(f: &mut fmt::Formatter, controllers: &[u16]) -> fmt::Result {
    let ids = fmt::from_fn(|f| separated(f, ",", controllers, |f, id| id.fmt(f)));
    if controllers.is_empty() { f.write_str("dec_ttl") } else { write!(f, "dec_ttl({ids})") }
}

pub(crate) fn write_resubmit(
    f: &mut fmt::Formatter,
    port: PortNo,
    table: Option<u8>,
    original: bool,
    names: &Names,
) -> fmt::Result {
    let has_port = port != PortNo::IN_PORT || table.is_none();
    if has_port && table.is_none() && !original {
        return write!(f, "resubmit:{}", names.port(port));
    }
    let port = fmt::from_fn(|f| if has_port { names.port(port).fmt(f) } else { Ok(()) });
    let table = fmt::from_fn(|f| table.map_or(Ok(()), |table| names.table(table).fmt(f)));
    write!(f, "resubmit({port},{table}{})", if original { ",ct" } else { "" })
}

pub(crate) fn write_metadata(f: &mut fmt::Formatter, value: u64, mask: u64) -> fmt::Result {
    write!(f, "write_metadata:{}", Hex(value))?;
    if mask == u64::MAX { Ok(()) } else { write!(f, "/{}", Hex(mask)) }
}

pub(crate) fn write_set_tlv(f: &mut fmt::Formatter, tlv: &Tlv) -> fmt::Result {
    write!(f, "set_field:{}->{}", TlvText(tlv), Field::tlv(tlv.index).name())
}

pub(crate) fn write_load(f: &mut fmt::Formatter, set: &SetField) -> fmt::Result {
    separated(f, ",", set.runs(), |f, (run, value)| write!(f, "load:{}->{run}", Hex(value)))
}

pub(crate) fn write_set_field(
    f: &mut fmt::Formatter,
    set: &SetField,
    names: &Names,
) -> fmt::Result {
    let (field, (value, mask)) = (set.field(), set.value_and_mask());
    write!(f, "set_field:{}->{}", ValueText { field, value, mask, names }, field.name())
}

pub(crate) fn write_controller(f: &mut fmt::Formatter, controller: &Controller) -> fmt::Result {
    let Controller { max_len, id, reason, userdata, pause, meter } = controller;
    if (Controller { max_len: *max_len, ..Controller::default() }) == *controller {
        return write!(f, "CONTROLLER:{max_len}");
    }
    let mut options = Options::default();
    options.unless("reason", reason.name(), PacketInReason::Action.name());
    options.unless("max_len", *max_len, u16::MAX).unless("id", *id, 0);
    options.some("userdata", (!userdata.is_empty()).then(|| dotted(userdata)));
    write!(f, "controller({})", options.when(*pause, "pause").unless("meter_id", *meter, 0))
}
