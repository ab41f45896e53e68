//! Decoding actions and instructions.

use flow::Version::{self, V10, V12, V13, V15};
use flow::action::{Instruction, SimpleAction};
use flow::field::{eth_type, low_bits};
use flow::{Action, Controller, Field, PacketInReason, PortNo, SetField, Subfield};
use smallvec::SmallVec;

use super::{
    ONF_COPY_FIELD, controller_property, is_standard_write, nx, nx_argument_padding, standard,
};
use crate::check::{check_port, ensure};
use crate::codec::bytes::Reader;
use crate::codec::matching::oxm::EntryHeader;
use crate::{Error, Result, vendor};

/// Gathers on the stack, so that a rule costs one allocation of the exact size.
type List = SmallVec<[Action; 8]>;

fn boxed(list: List) -> Box<[Action]> {
    let mut exact = Vec::with_capacity(list.len());
    exact.extend(list);
    exact.into()
}

/// Reads the actions of a bucket, a packet-out or an action set.
pub fn actions(bytes: &[u8], version: Version) -> Result<Box<[Action]>> {
    let mut list = List::new();
    read_actions(bytes, version, &mut list)?;
    let is_action = |action| Instruction::of(action, version) == Instruction::ApplyActions;
    ensure(list.iter().all(is_action), Error::OFPBIC_UNSUP_INST)?;
    Ok(boxed(list))
}

/// Reads what a rule does: actions in OpenFlow 1.0, and instructions after that.
pub fn instructions(bytes: &[u8], version: Version) -> Result<Box<[Action]>> {
    let mut list = List::new();
    if version == V10 {
        read_actions(bytes, version, &mut list)?;
    } else {
        for (instruction, body) in Instruction::ALL.iter().zip(sort_instructions(bytes, version)?) {
            if let Some(body) = body {
                read_instruction(*instruction, body, version, &mut list)?;
            }
        }
    }
    Instruction::check_order(&list, version).map_err(|_| Error::OFPBAC_UNSUPPORTED_ORDER)?;
    Ok(boxed(list))
}

/// The bodies of the instructions, in the order in which they run.
fn sort_instructions(bytes: &[u8], version: Version) -> Result<[Option<Reader<'_>>; 6]> {
    let mut reader = Reader::new(bytes, Error::OFPBIC_BAD_LEN);
    let mut bodies = [None; 6];
    while !reader.rest.is_empty() {
        let (number, body) = reader.element(false)?;
        ensure(number != standard::VENDOR, Error::OFPBIC_BAD_EXPERIMENTER)?;
        let instruction = Instruction::from_number(number).ok_or(Error::OFPBIC_UNKNOWN_INST)?;
        ensure(instruction != Instruction::Meter || version >= V13, Error::OFPBIC_UNKNOWN_INST)?;
        ensure(bodies[instruction as usize].replace(body).is_none(), Error::OFPBIC_DUP_INST)?;
    }
    Ok(bodies)
}

fn read_instruction(
    instruction: Instruction,
    mut body: Reader,
    version: Version,
    list: &mut List,
) -> Result<()> {
    let first: u32 = body.get()?;
    let action = match instruction {
        Instruction::ApplyActions => return read_actions(body.rest, version, list),
        Instruction::Meter => Action::Meter(first),
        Instruction::ClearActions => Action::ClearActions,
        Instruction::WriteActions => {
            let set = actions(body.take_rest(), version)?;
            ensure(set.iter().all(fits_action_set), Error::OFPBAC_BAD_TYPE)?;
            Action::WriteActions(set)
        }
        Instruction::WriteMetadata => {
            Action::WriteMetadata { value: body.get()?, mask: body.get()? }
        }
        Instruction::GotoTable => Action::GotoTable(first.to_be_bytes()[0]),
    };
    list.push(action);
    ensure(body.rest.is_empty(), Error::OFPBIC_BAD_LEN)
}

fn fits_action_set(action: &Action) -> bool {
    !matches!(
        action,
        Action::Controller(_)
            | Action::Enqueue { .. }
            | Action::Exit
            | Action::Note(_)
            | Action::OutputField { .. }
            | Action::PopQueue
    )
}

fn read_actions(bytes: &[u8], version: Version, list: &mut List) -> Result<()> {
    let mut reader = Reader::new(bytes, Error::OFPBAC_BAD_LEN);
    while !reader.rest.is_empty() {
        let (kind, mut body) = reader.element(false)?;
        let action = match kind {
            standard::VENDOR => read_vendor(&mut body)?,
            _ => read_standard(kind, &mut body, version)?,
        };
        ensure(body.rest.len() < 8, Error::OFPBAC_BAD_LEN)?;
        check_port(&action)?;
        list.push(action);
    }
    Ok(())
}

fn read_standard(kind: u16, body: &mut Reader, version: Version) -> Result<Action> {
    Ok(match (kind, version) {
        (standard::OUTPUT, V10) => {
            Action::Output { port: PortNo(body.get()?), max_len: body.get()? }
        }
        (standard::OUTPUT, _) => Action::Output {
            port: PortNo::from_wide(body.get()?).ok_or(Error::OFPBAC_BAD_OUT_PORT)?,
            max_len: body.get()?,
        },
        (standard::ENQUEUE, V10) => {
            let (port, _, queue) = (PortNo(body.get()?), body.take(6)?, body.get()?);
            Action::Enqueue { port, queue }
        }
        (_, V10) => read_simple(|simple| simple.of10 == Some(kind), |_| 0, body)?,
        (standard::DEC_TTL, _) => Action::DecTtl { controllers: Box::default() },
        (standard::SET_FIELD, _) if version >= V12 => read_set_field(body, version)?,
        (standard::COPY_FIELD, V15) => read_move(body, 2)?,
        _ => match read_simple(|simple| simple.of11 == Some(kind), |_| 0, body)? {
            Action::Meter(_) if version < V15 => return Err(Error::OFPBAC_BAD_TYPE),
            action => action,
        },
    })
}

fn read_simple(
    wanted: impl Fn(&&SimpleAction) -> bool,
    padding: fn(usize) -> usize,
    body: &mut Reader,
) -> Result<Action> {
    let simple = SimpleAction::ALL.iter().find(wanted).ok_or(Error::OFPBAC_BAD_TYPE)?;
    body.take(padding(simple.bytes))?;
    let argument = body.wide(simple.bytes)? as u64;
    simple.check(argument).map_err(|_| Error::OFPBAC_BAD_ARGUMENT)?;
    match (simple.build)(argument) {
        Action::PushMpls(kind) if kind != eth_type::MPLS && kind != eth_type::MPLS_MULTICAST => {
            Err(Error::OFPBAC_BAD_ARGUMENT)
        }
        action => Ok(action),
    }
}

fn read_vendor(body: &mut Reader) -> Result<Action> {
    match body.get()? {
        vendor::NICIRA => read_nicira(body.get()?, body),
        vendor::ONF => {
            ensure(body.get::<u16>()? == ONF_COPY_FIELD, Error::OFPBAC_BAD_VENDOR_TYPE)?;
            body.take(2)?;
            read_move(body, 2)
        }
        _ => Err(Error::OFPBAC_BAD_VENDOR),
    }
}

fn read_nicira(subtype: u16, body: &mut Reader) -> Result<Action> {
    Ok(match subtype {
        nx::RESUBMIT => Action::Resubmit { port: PortNo(body.get()?), table: None },
        nx::RESUBMIT_TABLE => {
            let (port, table) = (PortNo(body.get()?), body.get()?);
            ensure(body.array()? == [0; 3], Error::OFPBAC_BAD_ARGUMENT)?;
            Action::Resubmit { port, table: (table != u8::MAX).then_some(table) }
        }
        nx::LOAD => {
            let target = packed_subfield(body.get()?, read_field(body)?)?;
            let value = body.get::<u64>()?.into();
            ensure(target.field.info().writable, Error::OFPBAC_BAD_SET_ARGUMENT)?;
            ensure(value <= low_bits(target.width.into()), Error::OFPBAC_BAD_ARGUMENT)?;
            Action::SetField(SetField::load(target, value))
        }
        nx::LOAD2 => Action::SetField(read_write(body, true)?),
        nx::MOVE => read_move(body, 0)?,
        nx::NOTE => Action::Note(body.take_rest().into()),
        nx::OUTPUT_FIELD => {
            let source = packed_subfield(body.get()?, read_field(body)?)?;
            Action::OutputField { source, max_len: body.get()? }
        }
        nx::OUTPUT_FIELD2 => {
            let (packed, max_len) = (body.get()?, body.get()?);
            Action::OutputField { source: packed_subfield(packed, read_field(body)?)?, max_len }
        }
        nx::DEC_TTL => Action::DecTtl { controllers: Box::default() },
        nx::DEC_TTL_IDS => {
            let count: u16 = body.get()?;
            ensure(body.array()? == [0; 4], Error::NXBRC_MUST_BE_ZERO)?;
            Action::DecTtl { controllers: (0..count).map(|_| body.get()).collect::<Result<_>>()? }
        }
        nx::CONTROLLER => Action::Controller(Box::new(Controller {
            max_len: body.get()?,
            id: body.get()?,
            reason: read_reason(body)?,
            userdata: Box::default(),
        })),
        nx::CONTROLLER2 => Action::Controller(Box::new(read_controller(body)?)),
        nx::WRITE_METADATA => {
            ensure(body.array()? == [0; 6], Error::NXBRC_MUST_BE_ZERO)?;
            Action::WriteMetadata { value: body.get()?, mask: body.get()? }
        }
        _ => read_simple(|simple| simple.nx == Some(subtype), nx_argument_padding, body).map_err(
            |error| {
                if error == Error::OFPBAC_BAD_TYPE { Error::OFPBAC_BAD_VENDOR_TYPE } else { error }
            },
        )?,
    })
}

fn read_reason(body: &mut Reader) -> Result<PacketInReason> {
    body.get::<u8>()?.try_into().map_err(|_| Error::NXBRC_BAD_REASON)
}

fn read_controller(body: &mut Reader) -> Result<Controller> {
    let mut controller = Controller::default();
    ensure(body.array()? == [0; 6], Error::NXBRC_MUST_BE_ZERO)?;
    body.short = Error::OFPBPC_BAD_LEN;
    while !body.rest.is_empty() {
        match body.element(true)? {
            (controller_property::MAX_LEN, mut value) => controller.max_len = value.get()?,
            (controller_property::ID, mut value) => controller.id = value.get()?,
            (controller_property::REASON, mut value) => {
                controller.reason = read_reason(&mut value)?
            }
            (controller_property::USERDATA, value) => controller.userdata = value.rest.into(),
            _ => return Err(Error::OFPBPC_BAD_TYPE),
        }
    }
    Ok(controller)
}

fn read_field(body: &mut Reader) -> Result<Field> {
    let header = EntryHeader::read(body)?;
    header.field().filter(|_| !header.has_mask).ok_or(Error::OFPBMC_BAD_FIELD)
}

fn subfield(field: Field, offset: u16, width: u16) -> Result<Subfield> {
    Subfield::new(field, offset.into(), width.into()).ok_or(Error::OFPBAC_BAD_SET_LEN)
}

/// A subfield from ten bits of offset and six of width.
fn packed_subfield(packed: u16, field: Field) -> Result<Subfield> {
    subfield(field, packed >> 6, (packed & 63) + 1)
}

fn read_move(body: &mut Reader, padding: usize) -> Result<Action> {
    let (width, from, to, _) = (body.get()?, body.get()?, body.get()?, body.take(padding)?);
    let source = subfield(read_field(body)?, from, width)?;
    let target = subfield(read_field(body)?, to, width)?;
    ensure(target.field.info().writable, Error::OFPBAC_BAD_SET_ARGUMENT)?;
    Ok(Action::Move { source, target })
}

fn read_set_field(body: &mut Reader, version: Version) -> Result<Action> {
    let set = read_write(body, version >= V15)?;
    ensure(is_standard_write(&set), Error::OFPBAC_BAD_SET_ARGUMENT).map(|()| Action::SetField(set))
}

fn read_write(body: &mut Reader, may_mask: bool) -> Result<SetField> {
    body.short = Error::OFPBAC_BAD_SET_LEN;
    let header = EntryHeader::read(body)?;
    let field = header.field().ok_or(Error::OFPBAC_BAD_SET_TYPE)?;
    ensure(may_mask || !header.has_mask, Error::OFPBAC_BAD_SET_MASK)?;
    let (value, mask) = header.payload(body, field.exact_mask())?;
    let is_valid = field.info().writable && field.is_valid(value) && value & !mask == 0;
    ensure(is_valid && body.rest.iter().all(|byte| *byte == 0), Error::OFPBAC_BAD_SET_ARGUMENT)?;
    Ok(SetField::new(field, value, mask, false))
}
