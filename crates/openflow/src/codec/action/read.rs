//! Decoding actions and instructions.

use flow::Version::{self, V10, V12, V13, V15};
use flow::action::{Instruction, MAX_ACTION_DEPTH, Numbering, PlaceError, check_places};
use flow::{Action, PortNo};
use smallvec::SmallVec;

use super::fields::{
    self, read_field, read_move, read_short_field, read_zeros, subfield, unpack, writable,
};
use super::{ONF_COPY_FIELD, arguments, conntrack, extensions, learn, nx, standard};
use crate::check::{check_port, ensure};
use crate::codec::bytes::Reader;
use crate::error::Error;
use crate::{Result, vendor};

/// Gathers on the stack, so that a rule costs one allocation of the exact size.
type List = SmallVec<[Action; 8]>;

fn boxed(list: List) -> Box<[Action]> {
    let mut exact = Vec::with_capacity(list.len());
    exact.extend(list);
    exact.into()
}

fn placed(actions: Box<[Action]>) -> Result<Box<[Action]>> {
    match check_places(&actions) {
        Ok(()) => Ok(actions),
        Err(PlaceError::ConntrackField | PlaceError::Nat) => Err(Error::OFPBAC_BAD_SET_ARGUMENT),
        Err(PlaceError::BesideConjunction(_)) => Err(Error::NXBAC_BAD_CONJUNCTION),
        Err(_) => Err(Error::OFPBAC_BAD_ARGUMENT),
    }
}

/// Reads the actions of a bucket or a packet-out.
pub fn actions(bytes: &[u8], version: Version) -> Result<Box<[Action]>> {
    placed(within(bytes, version, 0)?)
}

/// Reads the actions inside one that is itself inside `depth` others.
pub fn within(bytes: &[u8], version: Version, depth: usize) -> Result<Box<[Action]>> {
    ensure(depth + 1 < MAX_ACTION_DEPTH, Error::OFPBAC_TOO_MANY)?;
    let mut list = List::new();
    read_actions(bytes, version, depth + 1, &mut list)?;
    let is_action = |action| Instruction::of(action, version) == Instruction::ApplyActions;
    ensure(list.iter().all(is_action), Error::OFPBIC_UNSUP_INST)?;
    Ok(boxed(list))
}

/// Reads what a rule does: actions in OpenFlow 1.0, and instructions after that.
pub fn instructions(bytes: &[u8], version: Version) -> Result<Box<[Action]>> {
    let mut list = List::new();
    if version == V10 {
        read_actions(bytes, version, 0, &mut list)?;
    } else {
        for (instruction, body) in Instruction::ALL.iter().zip(sort_instructions(bytes, version)?) {
            if let Some(body) = body {
                read_instruction(*instruction, body, version, &mut list)?;
            }
        }
    }
    Instruction::check_order(&list, version).map_err(|_| Error::OFPBAC_UNSUPPORTED_ORDER)?;
    placed(boxed(list))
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
        Instruction::ApplyActions => return read_actions(body.rest, version, 0, list),
        Instruction::Meter => Action::Meter(first),
        Instruction::ClearActions => Action::ClearActions,
        Instruction::WriteActions => {
            let set = within(body.take_rest(), version, 0)?;
            ensure(set.iter().all(Action::fits_action_set), Error::OFPBAC_BAD_TYPE)?;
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

fn read_actions(bytes: &[u8], version: Version, depth: usize, list: &mut List) -> Result<()> {
    let mut reader = Reader::new(bytes, Error::OFPBAC_BAD_LEN);
    while !reader.rest.is_empty() {
        let (kind, mut body) = reader.element(false)?;
        let action = match kind {
            standard::VENDOR => read_vendor(&mut body, version, depth)?,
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
        (_, V10) => arguments::read(Numbering::Of10, kind, body)?,
        (standard::DEC_TTL, _) => Action::DecTtl { controllers: Box::default() },
        (standard::SET_FIELD, _) if version >= V12 => fields::read_set_field(body, version)?,
        (standard::COPY_FIELD, V15) => read_move(body, 2)?,
        _ => match arguments::read(Numbering::Of11, kind, body)? {
            Action::Meter(_) if version < V15 => return Err(Error::OFPBAC_BAD_TYPE),
            action => action,
        },
    })
}

fn read_vendor(body: &mut Reader, version: Version, depth: usize) -> Result<Action> {
    match body.get()? {
        vendor::NICIRA => read_nicira(body.get()?, body, version, depth),
        vendor::ONF => {
            ensure(body.get::<u16>()? == ONF_COPY_FIELD, Error::OFPBAC_BAD_VENDOR_TYPE)?;
            body.take(2)?;
            read_move(body, 2)
        }
        _ => Err(Error::OFPBAC_BAD_VENDOR),
    }
}

fn read_nicira(subtype: u16, body: &mut Reader, version: Version, depth: usize) -> Result<Action> {
    Ok(match subtype {
        nx::RESUBMIT => {
            Action::Resubmit { port: PortNo(body.get()?), table: None, original: false }
        }
        nx::RESUBMIT_TABLE | nx::RESUBMIT_ORIGINAL => {
            let (port, table) = (PortNo(body.get()?), body.get()?);
            ensure(body.array()? == [0; 3], Error::OFPBAC_BAD_ARGUMENT)?;
            let original = subtype == nx::RESUBMIT_ORIGINAL;
            Action::Resubmit { port, table: (table != u8::MAX).then_some(table), original }
        }
        nx::LOAD => fields::read_load(body)?,
        nx::LOAD2 => fields::read_write(body, true)?,
        nx::MOVE => read_move(body, 0)?,
        nx::DELETE_FIELD => {
            let index = read_field(body)?.tlv_index().ok_or(Error::OFPBAC_BAD_ARGUMENT)?;
            read_zeros(body).map(|()| Action::DeleteField(index))?
        }
        nx::CHECK_LARGER => {
            let (len, bit) = (body.get()?, body.get()?);
            let target = writable(subfield(read_field(body)?, bit, 1)?)?;
            read_zeros(body).map(|()| Action::CheckLarger { len, target })?
        }
        nx::NOTE => Action::Note(body.take_rest().into()),
        nx::OUTPUT_FIELD => {
            let source = unpack(body.get()?, read_short_field(body)?)?;
            let max_len = body.get()?;
            ensure(body.array()? == [0; 6], Error::OFPBAC_BAD_ARGUMENT)?;
            Action::OutputField { source, max_len }
        }
        nx::OUTPUT_FIELD2 => {
            let (packed, max_len) = (body.get()?, body.get()?);
            let source = unpack(packed, read_field(body)?)?;
            read_zeros(body).map(|()| Action::OutputField { source, max_len })?
        }
        nx::BUNDLE | nx::BUNDLE_LOAD => {
            Action::Bundle(Box::new(extensions::read_bundle(body, subtype == nx::BUNDLE_LOAD)?))
        }
        nx::MULTIPATH => Action::Multipath(Box::new(extensions::read_multipath(body)?)),
        nx::SAMPLE | nx::SAMPLE2 | nx::SAMPLE3 | nx::SAMPLE4 => {
            Action::Sample(Box::new(extensions::read_sample(body, subtype)?))
        }
        nx::CONJUNCTION => Action::Conjunction(extensions::read_clause(body)?),
        nx::ENCAP => Action::Encap(Box::new(extensions::read_encap(body)?)),
        nx::CLONE => {
            ensure(body.array()? == [0; 6], Error::NXBRC_MUST_BE_ZERO)?;
            Action::Clone(within(body.take_rest(), version, depth)?)
        }
        nx::LEARN | nx::LEARN2 => {
            Action::Learn(Box::new(learn::read(body, subtype == nx::LEARN2)?))
        }
        nx::CT => Action::Conntrack(Box::new(conntrack::read_ct(body, version, depth)?)),
        nx::NAT => Action::Nat(Box::new(conntrack::read_nat(body)?)),
        nx::DEC_TTL => Action::DecTtl { controllers: Box::default() },
        nx::DEC_TTL_IDS => {
            let count: u16 = body.get()?;
            ensure(body.array()? == [0; 4], Error::NXBRC_MUST_BE_ZERO)?;
            Action::DecTtl { controllers: (0..count).map(|_| body.get()).collect::<Result<_>>()? }
        }
        nx::CONTROLLER => Action::Controller(Box::new(extensions::read_controller(body)?)),
        nx::CONTROLLER2 => Action::Controller(Box::new(extensions::read_controller2(body)?)),
        _ => arguments::read(Numbering::Nicira, subtype, body)?,
    })
}
