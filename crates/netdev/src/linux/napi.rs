//! Interrupt deferral of a device's NAPI instances, over generic netlink (Linux 6.13 and later).
//!
//! Unlike the settings in sysfs these belong to the instances, so on a veth they vanish with the
//! XDP program, even after a crash.

use std::io;
use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes};

use super::netlink::{attributes, exchange};

const NAPI_GET: u8 = 11;
const NAPI_SET: u8 = 14;
const IFINDEX: u16 = 1;
const ID: u16 = 2;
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
    let value = attributes(answer)
        .find(|(kind, _)| *kind == wanted)
        .and_then(|(_, value)| T::read_from_bytes(value).ok());
    value.ok_or(io::ErrorKind::Unsupported.into())
}

/// Makes each instance whose timeout is `old` wait for `new` after a poll that found frames.
/// An instance with another timeout is the operator's, and stays as it is.
pub fn replace_deferral(ifindex: u32, old: Duration, new: Duration) -> io::Result<()> {
    let name = [(libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..])];
    let families =
        call(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, libc::NLM_F_ACK, &name)?;
    let family = number(
        families.first().ok_or(io::ErrorKind::Unsupported)?,
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?;
    let (polls, [old, new]) =
        (u32::from(!new.is_zero()), [old, new].map(|timeout| timeout.as_nanos() as u32));
    for instance in call(family, NAPI_GET, libc::NLM_F_DUMP, &[(IFINDEX, ifindex.as_bytes())])? {
        if number::<u32>(&instance, GRO_FLUSH_TIMEOUT)? == old {
            let id: u32 = number(&instance, ID)?;
            let settings = [
                (ID, id.as_bytes()),
                (DEFER_HARD_IRQS, polls.as_bytes()),
                (GRO_FLUSH_TIMEOUT, new.as_bytes()),
            ];
            call(family, NAPI_SET, libc::NLM_F_ACK, &settings)?;
        }
    }
    Ok(())
}
