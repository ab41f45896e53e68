//! Drops, at the entrance of the host's stack, what a shielded device has received.
//!
//! Only frames that [come back from an ifb device](super::ifb) get this far, since Linux lets them
//! skip the ingress hook. The rule is always there, so it does not depend on the switch having heard
//! of the filter that sends them that way.
//!
//! ```text
//! table inet turnout-1b2c3d4e {
//!     set ports { type ifname; elements = { "eth0" } }
//!     chain backstop {
//!         type filter hook prerouting priority -2147483648; policy accept;
//!         iifname @ports drop
//!     }
//! }
//! ```
//!
//! A table of the `arp` family does the same at its input hook.

use std::collections::BTreeSet;
use std::io;

use super::nftables::Table;
use super::rules::{Chain, DEVICE_SET, Duty};
use crate::linux::nfnetlink::{FAMILY_ARP, FAMILY_INET};

const CHAIN: &str = "backstop";

/// The kernel's tables are the only record of what they hold.
pub struct Backstop {
    /// One for each family that the kernel has not refused.
    tables: Vec<Table>,
}

impl Backstop {
    pub fn beside(table: &Table) -> Self {
        Self { tables: [FAMILY_INET, FAMILY_ARP].map(|family| table.in_family(family)).into() }
    }

    /// Makes sure that it covers these devices. Returns the number of tables that it had to change.
    pub fn cover(&mut self, devices: &BTreeSet<String>) -> io::Result<usize> {
        let (mut changed, mut result) = (0, Ok(()));
        self.tables.retain(|table| {
            match cover(table, devices) {
                Ok(is_changed) => changed += usize::from(is_changed),
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                    tracing::warn!(
                        "the kernel lacks nftables' inet or arp family, so a port's frames reach \
                         the host if a filter redirects them to an ifb device"
                    );
                    return false;
                }
                Err(error) => result = Err(error),
            }
            true
        });
        result.map(|()| changed)
    }

    /// Gives the host all devices but these. The tables go with the last.
    pub fn retain(&self, devices: &BTreeSet<String>) -> io::Result<()> {
        for table in &self.tables {
            let Some(found) = table.devices_in(DEVICE_SET)? else { continue };
            let others = Vec::from_iter(found.difference(devices));
            if devices.is_empty() {
                table.delete()?;
            } else if !others.is_empty() {
                table.remove_devices(DEVICE_SET, &others)?;
            }
        }
        Ok(())
    }
}

/// Says whether the table needed a change.
fn cover(table: &Table, devices: &BTreeSet<String>) -> io::Result<bool> {
    if devices.is_empty() {
        return Ok(false);
    }
    let chain = Chain { device: String::new(), duty: Duty::Backstop };
    let is_in_force =
        !table.is_dormant()? && table.chains()?.get(CHAIN).is_some_and(|it| it.matches(&chain));
    let Some(found) = table.devices_in(DEVICE_SET)?.filter(|_| is_in_force) else {
        table.delete()?;
        table.add_devices(DEVICE_SET, &Vec::from_iter(devices))?;
        table.replace([(&CHAIN.to_owned(), &chain)])?;
        return Ok(true);
    };
    let missing = Vec::from_iter(devices.difference(&found));
    if !missing.is_empty() {
        table.add_devices(DEVICE_SET, &missing)?;
    }
    Ok(!missing.is_empty())
}
