//! Printing actions.

use std::fmt::{self, Display};

use super::value::TlvText;
use super::{Hex, Names, Options, ValueText};
use crate::action::encap::write_decap;
use crate::action::{Argument, Clause, SimpleAction};
use crate::{Action, Controller, Field, PacketInReason, PortNo, SetField};

/// Prints actions and instructions, or `drop` if there are none.
pub struct ActionsText<'a>(pub &'a [Action], pub &'a Names);

impl Display for ActionsText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("drop");
        }
        separated(f, ",", self.0, |f, action| write_action(f, action, self.1))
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

fn dotted(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |f| separated(f, ".", bytes, |f, byte| write!(f, "{byte:02x}")))
}

fn write_action(f: &mut fmt::Formatter, action: &Action, names: &Names) -> fmt::Result {
    match action {
        Action::Output { port: PortNo::CONTROLLER, max_len } => write!(f, "CONTROLLER:{max_len}"),
        Action::Output { port, .. } if port.is_reserved() => port.fmt(f),
        Action::Output { port, .. } => write!(f, "output:{}", names.port(*port)),
        Action::OutputField { source, .. } => write!(f, "output:{source}"),
        Action::Enqueue { port, queue } => write!(f, "enqueue:{}:{queue}", names.port(*port)),
        Action::Controller(controller) => write_controller(f, controller),
        Action::SetField(set) => write_set_field(f, set, names),
        Action::Move { source, target } => write!(f, "move:{source}->{target}"),
        Action::DecTtl { controllers } if controllers.is_empty() => f.write_str("dec_ttl"),
        Action::DecTtl { controllers } => {
            let ids = fmt::from_fn(|f| separated(f, ",", controllers, |f, id| id.fmt(f)));
            write!(f, "dec_ttl({ids})")
        }
        Action::OutputTruncated { port, max_len } => {
            write!(f, "output(port={},max_len={max_len})", names.port(*port))
        }
        Action::SetTlv(tlv) => {
            write!(f, "set_field:{}->{}", TlvText(tlv), Field::tlv(tlv.index).name())
        }
        Action::DeleteField(index) => write!(f, "delete_field:{}", Field::tlv(*index).name()),
        Action::Push(source) => write!(f, "push:{source}"),
        Action::Pop(target) => write!(f, "pop:{target}"),
        Action::Bundle(bundle) => bundle.write(f, names),
        Action::Multipath(multipath) => multipath.fmt(f),
        Action::Encap(encap) => encap.fmt(f),
        Action::Decap(inner) => write_decap(f, *inner),
        Action::CheckLarger { len, target } => write!(f, "check_pkt_larger({len})->{target}"),
        Action::Clone(inner) => write!(f, "clone({})", ActionsText(inner, names)),
        Action::Conjunction(Clause { id, index, count }) => {
            write!(f, "conjunction({id},{}/{count})", index + 1)
        }
        Action::Learn(learn) => learn.write(f, names),
        Action::FinTimeout { idle, hard } => {
            let mut options = Options::default();
            options.unless("idle_timeout", *idle, 0).unless("hard_timeout", *hard, 0);
            write!(f, "fin_timeout({options})")
        }
        Action::Conntrack(ct) => ct.write(f, names),
        Action::Nat(nat) => nat.fmt(f),
        Action::Sample(sample) => sample.write(f, names),
        Action::Resubmit { port, table, original: true } => {
            f.write_str("resubmit(")?;
            if *port != PortNo::IN_PORT {
                names.port(*port).fmt(f)?;
            }
            let table = table.map(|table| names.table(table).to_string());
            write!(f, ",{},ct)", table.unwrap_or_default())
        }
        Action::Resubmit { port, table, original: false } => match (*port, *table) {
            (PortNo::IN_PORT, None) => f.write_str("resubmit(,)"),
            (PortNo::IN_PORT, Some(table)) => write!(f, "resubmit(,{})", names.table(table)),
            (port, None) => write!(f, "resubmit:{}", names.port(port)),
            (port, Some(table)) => {
                write!(f, "resubmit({},{})", names.port(port), names.table(table))
            }
        },
        Action::Note(bytes) => write!(f, "note:{}", dotted(bytes)),
        Action::WriteActions(inner) => write!(f, "write_actions({})", ActionsText(inner, names)),
        Action::WriteMetadata { value, mask: u64::MAX } => {
            write!(f, "write_metadata:{}", Hex(*value))
        }
        Action::WriteMetadata { value, mask } => {
            write!(f, "write_metadata:{}/{}", Hex(*value), Hex(*mask))
        }
        Action::GotoTable(table) => write!(f, "goto_table:{}", names.table(*table)),
        _ => write_simple(f, action, names),
    }
}

fn write_simple(f: &mut fmt::Formatter, action: &Action, names: &Names) -> fmt::Result {
    let Some((SimpleAction { name, argument, .. }, value)) = SimpleAction::of(action) else {
        return write!(f, "{action:?}");
    };
    match *argument {
        Argument::None => f.write_str(name),
        Argument::Decimal => write!(f, "{name}:{value}"),
        Argument::Parenthesized => write!(f, "{name}({value})"),
        Argument::Hex => write!(f, "{name}:{}", Hex(value)),
        Argument::EthType => write!(f, "{name}:{value:#06x}"),
        Argument::Like(field) => {
            let text = ValueText { field, value: value.into(), mask: field.exact_mask(), names };
            write!(f, "{name}:{text}")
        }
    }
}

fn write_set_field(f: &mut fmt::Formatter, set: &SetField, names: &Names) -> fmt::Result {
    if set.is_load() {
        return separated(f, ",", set.runs(), |f, (run, value)| {
            write!(f, "load:{}->{run}", Hex(value))
        });
    }
    let (field, (value, mask)) = (set.field(), set.value_and_mask());
    write!(f, "set_field:{}->{}", ValueText { field, value, mask, names }, field.name())
}

fn write_controller(f: &mut fmt::Formatter, controller: &Controller) -> fmt::Result {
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
