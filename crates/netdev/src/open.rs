//! What a [`PortType`] has to ask the module that implements it.

use std::sync::Arc;

use crate::error::Error;
use crate::options::Options;
use crate::types::{Backing, PortType};
use crate::upgrade::UpgradeContext;
use crate::{
    Netdev, afxdp, dpdk, dummy, guest_tap, internal, patch, pcap, system, tap, tunnels, vhost,
};

impl PortType {
    /// The options that have an effect.
    pub fn options(self) -> &'static [&'static str] {
        match self {
            Self::AfXdp | Self::AfXdpNonPmd => afxdp::OPTIONS,
            Self::Dpdk => dpdk::OPTIONS,
            Self::VhostUser => vhost::SERVER_OPTIONS,
            Self::VhostUserClient => vhost::CLIENT_OPTIONS,
            Self::Dummy | Self::DummyInternal => dummy::OPTIONS,
            Self::DummyPmd => dummy::PMD_OPTIONS,
            Self::Patch => patch::OPTIONS,
            Self::Pcap => pcap::OPTIONS,
            Self::Tap => tap::OPTIONS,
            Self::Tunnel(kind) => kind.options(),
            Self::Internal | Self::Null | Self::System => &[],
        }
    }

    pub fn device_name(self, options: &Options) -> Option<String> {
        self.names_device().then(|| dpdk::device_name(options)).flatten()
    }

    /// The kernel device whose frames the host would get too, were it not for a [`crate::Shield`].
    pub fn attached_device(self, name: &str, options: &Options) -> Option<String> {
        if self.names_device() {
            return dpdk::attached_device(options);
        }
        if self == Self::Internal {
            return Some(internal::switch_end(name));
        }
        let is_for_guest = options.flag("for-guest") == Ok(Some(true));
        (self.backing() == Backing::OtherDevice || is_for_guest).then(|| name.to_owned())
    }

    /// Opens a port that takes no part in takeovers.
    pub fn open(self, name: &str, options: &Options) -> Result<Arc<dyn Netdev>, Error> {
        self.open_with(name, options, &UpgradeContext::default())
    }

    /// Opens a port on the device that a predecessor has passed on in `upgrade`, or else afresh.
    pub fn open_with(
        self,
        name: &str,
        options: &Options,
        upgrade: &UpgradeContext,
    ) -> Result<Arc<dyn Netdev>, Error> {
        match self {
            Self::AfXdp | Self::AfXdpNonPmd => afxdp::open(self, name, options, upgrade),
            Self::Dpdk => dpdk::open(name, options, upgrade, Self::open_with),
            Self::VhostUser => vhost::listen(name, options, upgrade),
            Self::VhostUserClient => vhost::connect(name, options, upgrade),
            Self::Dummy | Self::DummyInternal | Self::DummyPmd => {
                dummy::open(self, name, options, upgrade)
            }
            Self::Tap if options.flag("for-guest") == Ok(Some(true)) => {
                guest_tap::open(self, name, options, upgrade)
            }
            Self::Internal => internal::open(name, upgrade),
            Self::Tap => tap::open(self, name, options, upgrade),
            Self::Null => pcap::open_null(name),
            Self::Patch => patch::open(name, options),
            Self::Pcap => pcap::open(name, options),
            Self::System => system::open(self, name, upgrade),
            Self::Tunnel(kind) => tunnels::open(kind, name, options),
        }
    }
}
