//! Keeps the frames of a port's own protocols out of the tables.

use flow::{Field, slot};
use megaflow::{Action, PuntCause, PuntTarget};
use protocols::{Mac, bfd, cfm, lldp, tree};
use tunnel::Choice;

use super::walk::Walk;
use crate::punt::PuntFilter;

const SLOW_PROTOCOLS: u16 = 0x8809;
/// Lower values stand for frames that have a length instead.
const MIN_ETH_TYPE: u16 = 0x600;

fn number(mac: Mac) -> u128 {
    mac.into_iter().fold(0, |number, byte| number << 8 | u128::from(byte))
}

impl Walk<'_> {
    /// Returns whether the packet was for one of the protocols.
    #[cold]
    pub fn intercept(&mut self, filter: &PuntFilter) -> bool {
        let eth_type = self.fields.read(slot::ETH_TYPE) as u16;
        match filter {
            PuntFilter { bfd: Some((settings, target)), .. } if self.is_bfd(settings) => {
                self.punt(target, PuntCause::Bfd, "Consists of BFD packets")
            }
            PuntFilter { lacp: Some(target), .. } if eth_type == SLOW_PROTOCOLS => {
                self.punt(target, PuntCause::Lacp, "Consists of LACP packets")
            }
            PuntFilter { cfm: Some((address, target)), .. }
                if eth_type == cfm::ETH_TYPE && self.is_for(*address) && self.has_own_key() =>
            {
                self.punt(target, PuntCause::Cfm, "Consists of CFM packets")
            }
            PuntFilter { lldp: Some(target), .. } if eth_type == lldp::ETH_TYPE => {
                self.punt(target, PuntCause::Lldp, "Consists of LLDP packets")
            }
            // Testing the type first keeps the address out of the masks of IP megaflows.
            PuntFilter { bpdu: Some(target), .. }
                if eth_type < MIN_ETH_TYPE && self.is_for(tree::DESTINATION) =>
            {
                self.punt(target, PuntCause::Stp, "Consists of STP packets")
            }
            _ => return false,
        }
        true
    }

    fn punt(&mut self, target: &PuntTarget, cause: PuntCause, why: &'static str) {
        let handler = self.out.objects.punt_handlers.add(&target.0);
        self.emit(Action::Punt { handler, cause });
        self.trace.iter_mut().for_each(|trace| trace.slow_path = Some(why));
    }

    fn is_for(&mut self, address: Mac) -> bool {
        self.fields.equals(slot::ETH_DST, number(address))
    }

    /// A tunnel that takes any key carries its users' frames under all but zero.
    fn has_own_key(&mut self) -> bool {
        let tunnel = self.port(self.fields.in_port()).and_then(|port| port.tunnel.as_ref());
        tunnel.is_none_or(|tunnel| tunnel.config.in_key != Some(Choice::Flow))
            || self.fields.equals(slot::TUN_ID, 0)
    }

    /// Reads as little as it can, since all of the port's megaflows pay for it.
    fn is_bfd(&mut self, settings: &bfd::Settings) -> bool {
        let fields = &mut self.fields;
        let mut equals = |slot, value: u128| fields.equals(slot, value);
        settings.expected_mac.is_none_or(|mac| equals(slot::ETH_DST, number(mac)))
            && fields.has(Field::IpDst)
            && fields.has(Field::UdpDst)
            && fields.equals(slot::TP_DST, bfd::UDP_PORT.into())
            && settings
                .source_ip
                .is_none_or(|ours| fields.equals(slot::NW_DST, ours.to_bits().into()))
            && (!settings.checks_tunnel_key || fields.equals(slot::TUN_ID, 0))
    }
}
