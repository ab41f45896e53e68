//! The host's IP addresses.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use nix::sys::socket::SockaddrStorage;
use tunnel::Prefix;

/// Those of each device, by its name.
pub fn addresses() -> io::Result<BTreeMap<String, Vec<Prefix>>> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        v4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
    };
    let mut devices = BTreeMap::<_, Vec<_>>::new();
    for entry in nix::ifaddrs::getifaddrs()? {
        if let Some((address, mask)) = entry.address.and_then(ip).zip(entry.netmask.and_then(ip)) {
            let len = match mask {
                IpAddr::V4(mask) => mask.to_bits().count_ones(),
                IpAddr::V6(mask) => mask.to_bits().count_ones(),
            };
            // An address may have a label of the form DEVICE:TEXT.
            let device = entry.interface_name.split(':').next().unwrap_or_default();
            devices.entry(device.to_owned()).or_default().push(Prefix { address, len });
        }
    }
    Ok(devices)
}
