//! In-band control, which follows the host's routes and the local port.

use std::net::IpAddr;

use netdev::{Backing, Error, Netdev, Setting};
use switch::InBandSettings;

use super::Vswitch;
use super::devices::Request;
use crate::config::LocalAddress;

impl Vswitch {
    pub(super) fn configure_in_band(&mut self, name: &str) {
        let local = self.interfaces.get(name).and_then(|interface| interface.device.as_ref());
        let Some((bridge, local)) = self.bridges.get_mut(name).zip(local) else { return };
        let config = &bridge.config.in_band;
        let index =
            local.seen.ifindex.filter(|_| local.opened_as.kind.backing() != Backing::Memory);
        let wanted = index.zip(config.local);
        let old = std::mem::replace(&mut bridge.local_address, wanted);
        if index.is_some() && old != wanted {
            let request = Request::Address { old: old.map(|it| it.1), new: config.local };
            self.pending.requests.insert((name.to_owned(), request.setting()), request);
        }

        let mut settings = InBandSettings {
            mac: local.seen.mac,
            queue: config.queue,
            ..InBandSettings::default()
        };
        if config.is_enabled {
            settings.remotes = &config.controllers | &self.managers;
        }
        for remote in &settings.remotes {
            let route = netdev::host_route((*remote.ip()).into(), None, 0);
            if let Some(IpAddr::V4(gateway)) = route.and_then(|route| route.gateway) {
                settings.gateways.insert(gateway);
            }
        }
        if let Some(mut tables) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            tables.view_mut().set_in_band(settings);
        }
    }
}

pub fn readdress(
    device: &dyn Netdev,
    old: Option<LocalAddress>,
    new: Option<LocalAddress>,
) -> Result<(), Error> {
    let Some(index) = device.link().ifindex else { return Ok(()) };
    if let Some(LocalAddress { address, prefix_len, .. }) = old {
        netdev::set_host_address(index, address, prefix_len, false)?;
    }
    let Some(LocalAddress { address, prefix_len, gateway }) = new else { return Ok(()) };
    device.set(Setting::AdminUp(true))?;
    netdev::set_host_address(index, address, prefix_len, true)?;
    Ok(gateway.map_or(Ok(()), |gateway| netdev::add_host_gateway(index, gateway))?)
}
