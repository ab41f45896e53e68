//! The settings of in-band control, which are spread over Bridge, Controller and Manager rows.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use ovsdb::{Database, Row};
use transport::{Endpoint, Target};

use super::reader::{Notes, Reader};

#[derive(Default)]
pub struct InBandConfig {
    pub is_enabled: bool,
    pub queue: Option<u32>,
    pub controllers: BTreeSet<SocketAddrV4>,
    pub local: Option<LocalAddress>,
}

/// What the bridge's local port is to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalAddress {
    pub address: Ipv4Addr,
    pub prefix_len: u8,
    pub gateway: Option<Ipv4Addr>,
}

impl InBandConfig {
    pub fn read(bridge: &mut Reader) -> Self {
        Self {
            is_enabled: !bridge.flag("disable-in-band").unwrap_or(false),
            queue: bridge.number("in-band-queue", 0..=u32::MAX),
            ..Self::default()
        }
    }

    pub fn add_controller(&mut self, row: &Row, notes: &mut Notes) {
        let (remote, local) = (remote(row, agent::DEFAULT_PORT), read_local_address(row, notes));
        if row.str("connection_mode") == "in-band" && (remote.is_none() || !self.is_enabled) {
            let why = "it needs a target at another host's IPv4 address, and no disable-in-band";
            notes.no_effect("connection_mode", why);
        }
        self.controllers.extend(remote);
        if local.is_some() && (row.str("connection_mode") == "out-of-band" || !self.is_enabled) {
            notes.no_effect("local_ip", "the controller is out of band");
        } else if local.is_some_and(|local| *self.local.get_or_insert(local) != local) {
            notes.no_effect("local_ip", "another controller of the bridge sets it otherwise");
        }
    }
}

/// The managers that every bridge with in-band control lets through.
pub fn in_band_managers(root: &Row, database: &Database) -> BTreeSet<SocketAddrV4> {
    let managers = database.children(root, "manager_options");
    managers.filter_map(|row| remote(row, ovsdb::DEFAULT_PORT)).collect()
}

/// Where a controller or manager is, if the way there may lead through a bridge.
fn remote(row: &Row, default_port: u16) -> Option<SocketAddrV4> {
    let is_in_band = row.str("connection_mode") != "out-of-band";
    match Target::parse(row.str("target"), default_port, Path::new("/")).ok()? {
        Target { passive: false, endpoint: Endpoint::Inet { host, port, .. } } if is_in_band => {
            let address: Ipv4Addr = host.parse().ok()?;
            (!address.is_loopback()).then_some(SocketAddrV4::new(address, port))
        }
        _ => None,
    }
}

fn read_local_address(row: &Row, notes: &mut Notes) -> Option<LocalAddress> {
    let [address, mask, gateway] = ["local_ip", "local_netmask", "local_gateway"].map(|column| {
        let text = row.opt_str(column)?;
        let invalid = |_| notes.invalid(column, format_args!("'{text}' is not an IPv4 address"));
        text.parse().map_err(invalid).ok().filter(|it: &Ipv4Addr| !it.is_unspecified())
    });
    let Some(address) = address else {
        let rest = [("local_netmask", mask), ("local_gateway", gateway)];
        for (column, _) in rest.into_iter().filter(|(_, value)| value.is_some()) {
            notes.no_effect(column, "it needs local_ip");
        }
        return None;
    };
    let of_class = 8 * (1 + address.to_bits().leading_ones().min(2));
    let prefix_len = match mask.map(Ipv4Addr::to_bits) {
        Some(mask) if mask.leading_ones() == mask.count_ones() => mask.count_ones(),
        Some(_) => {
            notes
                .invalid("local_netmask", format_args!("it is no prefix; /{of_class} is in force"));
            of_class
        }
        None => of_class,
    };
    Some(LocalAddress { address, prefix_len: prefix_len as u8, gateway })
}
