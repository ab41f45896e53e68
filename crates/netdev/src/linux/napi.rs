//! Interrupt deferral of a device's NAPI instances, over generic netlink (Linux 6.13 and later).
//!
//! Unlike the settings in sysfs these belong to the instances, so on a veth they vanish with the
//! XDP program, even after a crash.

use std::io;

use zerocopy::{FromBytes, IntoBytes};

use super::netlink::{attribute, exchange};

const DEVICE_GET: u8 = 1;
const NAPI_GET: u8 = 11;
const NAPI_SET: u8 = 14;
const IFINDEX: u16 = 1;
const ID: u16 = 2;
const XDP_FEATURES: u16 = 3;
const DEFER_HARD_IRQS: u16 = 5;
const GRO_FLUSH_TIMEOUT: u16 = 6;

/// Returns the attributes of each answer.
fn call(
    family: u16,
    command: u8,
    flags: i32,
    request: &[(u16, &[u8])],
) -> io::Result<Vec<Vec<u8>>> {
    let header = [command, 1, 0, 0];
    let answers = exchange(libc::NETLINK_GENERIC, family, flags, &header, request)?;
    Ok(answers.iter().filter_map(|answer| Some(answer.get(header.len()..)?.to_vec())).collect())
}

fn number<T: FromBytes>(answer: &[u8], wanted: u16) -> io::Result<T> {
    let value = attribute(answer, wanted).and_then(|value| T::read_from_bytes(value).ok());
    value.ok_or(io::ErrorKind::Unsupported.into())
}

fn family() -> io::Result<u16> {
    let name = [(libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..])];
    let families =
        call(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, libc::NLM_F_ACK, &name)?;
    number(families.first().ok_or(io::ErrorKind::Unsupported)?, libc::CTRL_ATTR_FAMILY_ID as u16)
}

/// What the device's driver can do with XDP, which the same family tells from Linux 6.3 on.
pub fn xdp_features(ifindex: u32) -> io::Result<u64> {
    let answers = call(family()?, DEVICE_GET, libc::NLM_F_ACK, &[(IFINDEX, ifindex.as_bytes())])?;
    number(answers.first().ok_or(io::ErrorKind::Unsupported)?, XDP_FEATURES)
}

/// After a poll that finds frames, up to `polls` more follow on a timer instead of an interrupt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deferral {
    pub polls: u32,
    pub nanoseconds: u32,
}

/// The id and the deferral of each instance of a device.
pub fn instances(ifindex: u32) -> io::Result<Vec<(u32, Deferral)>> {
    let answers = call(family()?, NAPI_GET, libc::NLM_F_DUMP, &[(IFINDEX, ifindex.as_bytes())])?;
    let parse = |answer: &Vec<u8>| {
        let polls = number(answer, DEFER_HARD_IRQS)?;
        Ok((
            number(answer, ID)?,
            Deferral { polls, nanoseconds: number(answer, GRO_FLUSH_TIMEOUT)? },
        ))
    };
    answers.iter().map(parse).collect()
}

pub fn defer(id: u32, Deferral { polls, nanoseconds }: Deferral) -> io::Result<()> {
    let settings = [
        (ID, id.as_bytes()),
        (DEFER_HARD_IRQS, polls.as_bytes()),
        (GRO_FLUSH_TIMEOUT, nanoseconds.as_bytes()),
    ];
    call(family()?, NAPI_SET, libc::NLM_F_ACK, &settings).map(drop)
}
