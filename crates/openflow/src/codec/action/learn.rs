//! The `learn` action.

use flow::action::{Learn, LearnSource, LearnSpec, LearnTarget};
use flow::{Subfield, Wide};

use super::fields::{read_field, read_short_field, subfield, with_header, writable};
use super::{nicira, nx, with_bytes};
use crate::check::ensure;
use crate::codec::bytes::{Put, Reader};
use crate::error::Error;
use crate::{ALL_TABLES, Result};

const SEND_FLOW_REM: u16 = 1;
const DELETE_LEARNED: u16 = 2;
const WRITE_RESULT: u16 = 4;

// The header of a spec.
const WIDTH: u16 = 0x3ff;
const LOAD: u16 = 1 << 11;
const OUTPUT: u16 = 2 << 11;
const IMMEDIATE: u16 = 1 << 13;

fn immediate_len(width: u16) -> usize {
    2 * usize::from(width.div_ceil(16))
}

/// `has_limit` is for the second form.
pub fn read(body: &mut Reader, has_limit: bool) -> Result<Learn> {
    let (idle_timeout, hard_timeout, priority) = (body.get()?, body.get()?, body.get()?);
    let (cookie, flags, table): (_, u16, _) = (body.get()?, body.get()?, body.get()?);
    let known_flags = SEND_FLOW_REM | DELETE_LEARNED | if has_limit { WRITE_RESULT } else { 0 };
    let is_sound = body.array()? == [0] && flags & !known_flags == 0 && table != ALL_TABLES;
    ensure(is_sound, Error::OFPBAC_BAD_ARGUMENT)?;
    let (fin_idle_timeout, fin_hard_timeout) = (body.get()?, body.get()?);
    let (mut limit, mut result) = (0, None);
    if has_limit {
        limit = body.get()?;
        let bit = body.get()?;
        ensure(body.array()? == [0; 2], Error::NXBAC_MUST_BE_ZERO)?;
        if flags & WRITE_RESULT != 0 {
            result = Some(writable(subfield(read_field(body)?, bit, 1)?)?);
        }
    }
    let mut specs = Vec::new();
    while let Ok(header @ 1..) = body.get() {
        specs.push(read_spec(header, body)?);
    }
    ensure(body.take_rest().iter().all(|byte| *byte == 0), Error::OFPBAC_BAD_ARGUMENT)?;
    Ok(Learn {
        table,
        priority,
        cookie,
        idle_timeout,
        hard_timeout,
        fin_idle_timeout,
        fin_hard_timeout,
        send_flow_rem: flags & SEND_FLOW_REM != 0,
        delete_learned: flags & DELETE_LEARNED != 0,
        limit,
        result,
        specs: specs.into(),
    })
}

fn read_spec(header: u16, body: &mut Reader) -> Result<LearnSpec> {
    let width = header & WIDTH;
    let run = |body: &mut Reader| subfield(read_short_field(body)?, body.get()?, width);
    let source = if header & IMMEDIATE == 0 {
        LearnSource::Field(run(body)?)
    } else {
        let bytes = Wide::from_bytes(body.take(immediate_len(width))?);
        let mut value = Wide::ZERO;
        value.copy(0, &bytes.ok_or(Error::OFPBAC_BAD_SET_LEN)?, 0, width);
        LearnSource::Immediate(Box::new(value))
    };
    let target = match (header & !(WIDTH | IMMEDIATE), &source) {
        (0, _) => LearnTarget::Match(run(body)?),
        (LOAD, _) => LearnTarget::Load(writable(run(body)?)?),
        (OUTPUT, LearnSource::Field(_)) => LearnTarget::Output,
        _ => return Err(Error::OFPBAC_BAD_ARGUMENT),
    };
    Ok(LearnSpec { source, target, width })
}

pub fn write(learn: &Learn, out: &mut Vec<u8>) {
    let has_limit = learn.limit != 0 || learn.result.is_some();
    let flags = u16::from(learn.send_flow_rem) * SEND_FLOW_REM
        + u16::from(learn.delete_learned) * DELETE_LEARNED
        + u16::from(learn.result.is_some()) * WRITE_RESULT;
    nicira(out, if has_limit { nx::LEARN2 } else { nx::LEARN }, |out| {
        out.put(learn.idle_timeout).put(learn.hard_timeout).put(learn.priority).put(learn.cookie);
        out.put(flags).put(learn.table).zeros(1);
        out.put(learn.fin_idle_timeout).put(learn.fin_hard_timeout);
        if has_limit {
            out.put(learn.limit).put(learn.result.map_or(0, |bit| bit.offset)).zeros(2);
            learn.result.into_iter().for_each(|bit| _ = with_header(out, bit.field));
        }
        learn.specs.iter().for_each(|spec| write_spec(spec, out));
        out
    });
}

fn write_spec(spec: &LearnSpec, out: &mut Vec<u8>) {
    let run = |out: &mut Vec<u8>, run: Subfield| _ = with_header(out, run.field).put(run.offset);
    let (kind, target) = match spec.target {
        LearnTarget::Match(target) => (0, Some(target)),
        LearnTarget::Load(target) => (LOAD, Some(target)),
        LearnTarget::Output => (OUTPUT, None),
    };
    match &spec.source {
        LearnSource::Field(source) => run(out.put(kind | spec.width), *source),
        LearnSource::Immediate(value) => {
            out.put(kind | IMMEDIATE | spec.width);
            with_bytes(out, value.low_bytes(immediate_len(spec.width)));
        }
    }
    target.into_iter().for_each(|target| run(out, target));
}
