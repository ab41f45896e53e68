//! Questions to a device's driver.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;

use flow::Narrow;

use super::sys;
use crate::FlowControl;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_PAUSE: u32 = 0x12;
const SET_PAUSE: u32 = 0x13;
const GET_STRINGS: u32 = 0x1b;
const COUNT_STRINGS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const SET_CHANNELS: u32 = 0x3d;
/// The set of strings that names the features.
const FEATURE_NAMES: u32 = 4;
const WORDS_PER_STRING: usize = 8;
/// Room for the names of 256 features, of which Linux has 64.
const WORDS: usize = 3 + 256 * WORDS_PER_STRING;

/// Runs one of the commands above. The buffer is longer than the structure of any of them.
fn call(name: &str, command: u32, arguments: &[u32]) -> io::Result<Vec<u32>> {
    let socket = sys::raw_socket(libc::AF_NETLINK, libc::NETLINK_ROUTE)?;
    let mut words = vec![0; if command == GET_STRINGS { WORDS } else { 64 }];
    words[0] = command;
    words[1..=arguments.len()].copy_from_slice(arguments);
    let mut request = sys::interface_request(name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the request points to a buffer that is large enough and outlives the call.
    sys::check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })?;
    Ok(words)
}

/// The speed in Mbit/s and whether the link is full duplex.
pub fn speed(name: &str) -> Option<(u32, bool)> {
    let words = call(name, GET_SETTINGS, &[]).ok()?;
    let ([low0, low1, duplex, _], [high0, high1, ..]) =
        (words[3].to_ne_bytes(), words[7].to_ne_bytes());
    let half = |bytes| u32::from(u16::from_ne_bytes(bytes));
    let speed = half([high0, high1]) << 16 | half([low0, low1]);
    (speed != 0 && speed != u32::MAX).then_some((speed, duplex == 1))
}

pub fn driver(name: &str) -> BTreeMap<String, String> {
    let Ok(words) = call(name, GET_DRIVER, &[]) else { return BTreeMap::new() };
    let keys = ["driver_name", "driver_version", "firmware_version"].map(String::from);
    keys.into_iter().zip(words[1..].chunks(WORDS_PER_STRING).map(sys::c_text)).collect()
}

/// The lengths of the driver's own receive and transmit rings.
pub fn rings(name: &str) -> Option<(u32, u32)> {
    call(name, GET_RINGS, &[]).ok().map(|words| (words[5], words[8]))
}

/// A device's queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channels {
    pub max_rx: u32,
    max_tx: u32,
    pub max_combined: u32,
    rx: u32,
    tx: u32,
    other: u32,
    combined: u32,
}

impl Channels {
    /// With `count` receive queues, which are combined ones if the device has those: bnxt and ice need
    /// that for XDP. `None` if it cannot have so many.
    pub fn with_queues(self, count: u32) -> Option<Self> {
        if count <= self.max_combined {
            return Some(Self { rx: 0, tx: 0, combined: count, ..self });
        }
        let tx = count.min(self.max_tx);
        (count <= self.max_rx).then_some(Self { rx: count, tx, combined: 0, ..self })
    }
}

/// `None` if the driver does not report them.
pub fn channels(name: &str) -> io::Result<Option<Channels>> {
    let words = match call(name, GET_CHANNELS, &[]) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EINVAL)) => {
            return Ok(None);
        }
        result => result?,
    };
    let [_, max_rx, max_tx, _, max_combined, rx, tx, other, combined] =
        std::array::from_fn(|index| words[index]);
    Ok(Some(Channels { max_rx, max_tx, max_combined, rx, tx, other, combined }))
}

pub fn set_channels(
    name: &str,
    Channels { rx, tx, other, combined, .. }: Channels,
) -> io::Result<()> {
    call(name, SET_CHANNELS, &[0, 0, 0, 0, rx, tx, other, combined]).map(drop)
}

/// The numbers of receive and transmit queues in use, if the driver reports them.
pub fn queues(name: &str) -> io::Result<Option<(u32, u32)>> {
    let Channels { rx, tx, combined, .. } = channels(name)?.unwrap_or_default();
    Ok((rx + combined > 0).then(|| (rx + combined, (tx + combined).max(1))))
}

/// The name of each feature, by its bit. Those differ between kernels.
fn feature_names(name: &str) -> io::Result<Vec<String>> {
    let mask = (1u64 << FEATURE_NAMES).to_ne_bytes();
    let [first, second] = zerocopy::transmute!(mask);
    let count = call(name, COUNT_STRINGS, &[0, first, second])?[4] as usize;
    if 3 + count * WORDS_PER_STRING > WORDS {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let words = call(name, GET_STRINGS, &[FEATURE_NAMES])?;
    Ok(words[3..].chunks(WORDS_PER_STRING).take(count).map(sys::c_text).collect())
}

/// Turns features on or off, by the names that `ethtool -k` has for them in the kernel. Returns those
/// that this has changed, and fails if the device keeps one as it was.
pub fn set_features(name: &str, features: &[impl AsRef<str>], on: bool) -> io::Result<Vec<String>> {
    let names = feature_names(name)?;
    let blocks = names.len().div_ceil(32);
    // A block of the answer has four words for 32 features, and the third says which are on.
    let to_change = || -> io::Result<Vec<usize>> {
        let words = call(name, GET_FEATURES, &[blocks.narrow::<u32>()])?;
        let is_on = |bit: usize| words[2 + bit / 32 * 4 + 2] >> (bit % 32) & 1 == 1;
        let is_meant = |bit: usize| features.iter().any(|it| it.as_ref() == names[bit]);
        Ok((0..names.len()).filter(|bit| is_meant(*bit) && is_on(*bit) != on).collect())
    };
    let bits = to_change()?;
    if !bits.is_empty() {
        // A block of the request says which features it is about, and which of those are to be on.
        let mut request = vec![0; 1 + 2 * blocks];
        request[0] = blocks.narrow::<u32>();
        for bit in &bits {
            request[1 + bit / 32 * 2] |= 1 << (bit % 32);
            request[2 + bit / 32 * 2] |= u32::from(on) << (bit % 32);
        }
        call(name, SET_FEATURES, &request)?;
        if !to_change()?.is_empty() {
            return Err(io::Error::from_raw_os_error(libc::EOPNOTSUPP));
        }
    }
    Ok(bits.into_iter().map(|bit| names[bit].clone()).collect())
}

pub fn set_flow_control(
    name: &str,
    FlowControl { autonegotiate, rx, tx }: FlowControl,
) -> io::Result<()> {
    let wanted = [autonegotiate, rx, tx].map(u32::from);
    // Setting it, even to what it is, takes the link of some NICs down.
    if call(name, GET_PAUSE, &[])?[1..4] != wanted {
        call(name, SET_PAUSE, &wanted)?;
    }
    Ok(())
}
