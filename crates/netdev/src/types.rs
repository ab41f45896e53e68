//! The port types and their options.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use tunnel::Kind;

use crate::{Error, Netdev, afxdp, dpdk, dummy, null, pcap, system, tap, tunnels, vhost};

/// Settings of the whole switch that some port types get among their options.
pub mod inherited {
    pub const PER_PORT_MEMORY: &str = "per-port-memory";
    /// The folder for vhost-user sockets.
    pub const SOCKET_FOLDER: &str = "vhost-sock-dir";
}

/// An interface's `options` column.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options(pub BTreeMap<String, String>);

impl Options {
    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub(crate) fn number(
        &self,
        key: &str,
        range: RangeInclusive<u32>,
    ) -> Result<Option<u32>, Error> {
        let parse = |text: &str| {
            let number = text.parse().ok().filter(|number| range.contains(number));
            let (low, high) = (range.start(), range.end());
            number.ok_or_else(|| self.invalid(key, &format!("a number from {low} to {high}")))
        };
        self.text(key).map(parse).transpose()
    }

    pub(crate) fn flag(&self, key: &str) -> Result<Option<bool>, Error> {
        let parse = |text: &str| {
            text.to_ascii_lowercase().parse().map_err(|_| self.invalid(key, "true or false"))
        };
        self.text(key).map(parse).transpose()
    }

    pub(crate) fn invalid(&self, key: &str, expected: &str) -> Error {
        let value = self.text(key).unwrap_or_default();
        Error::new(format!("options:{key}={value} is invalid")).remedy(format!("use {expected}"))
    }
}

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Options {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect())
    }
}

type Open = fn(&'static str, &str, &Options) -> Result<Arc<dyn Netdev>, Error>;

/// What a port stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// No kernel device, so an old and a new port of one name can be open together.
    Memory,
    /// A kernel device that the switch creates, and follows into other namespaces.
    OwnDevice,
    /// A kernel device that someone else creates.
    OtherDevice,
}

#[derive(Debug)]
pub struct PortType {
    pub name: &'static str,
    pub backing: Backing,
    /// The options that have an effect.
    pub options: &'static [&'static str],
    open: Open,
}

impl PartialEq for PortType {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl PortType {
    pub const ALL: &[Self] = &[
        Self::new("afxdp", Backing::OtherDevice, afxdp::OPTIONS, afxdp::open),
        Self::new("afxdp-nonpmd", Backing::OtherDevice, afxdp::OPTIONS, afxdp::open),
        Self::new("dpdk", Backing::OtherDevice, dpdk::OPTIONS, dpdk::open),
        Self::new("dpdkvhostuser", Backing::Memory, &[], vhost::listen),
        Self::new("dpdkvhostuserclient", Backing::Memory, vhost::CLIENT_OPTIONS, vhost::connect),
        Self::new("dummy", Backing::Memory, dummy::OPTIONS, dummy::open),
        Self::new("dummy-internal", Backing::Memory, dummy::OPTIONS, dummy::open),
        Self::new("dummy-pmd", Backing::Memory, dummy::PMD_OPTIONS, dummy::open),
        Self::new("internal", Backing::OwnDevice, &[], tap::open),
        Self::new("null", Backing::Memory, &[], null::open),
        Self::new("patch", Backing::Memory, crate::patch::OPTIONS, crate::patch::open),
        Self::new("pcap", Backing::Memory, pcap::OPTIONS, pcap::open),
        Self::new("system", Backing::OtherDevice, &[], system::open),
        Self::new("tap", Backing::OwnDevice, tap::OPTIONS, tap::open),
        Self::tunnel(Kind::BareUdp),
        Self::tunnel(Kind::Erspan),
        Self::tunnel(Kind::Geneve),
        Self::tunnel(Kind::Gre),
        Self::tunnel(Kind::Gtpu),
        Self::tunnel(Kind::Ip6Erspan),
        Self::tunnel(Kind::Ip6Gre),
        Self::tunnel(Kind::Vxlan),
    ];

    const fn tunnel(kind: Kind) -> Self {
        Self::new(kind.name(), Backing::Memory, kind.options(), tunnels::open)
    }

    const fn new(
        name: &'static str,
        backing: Backing,
        options: &'static [&str],
        open: Open,
    ) -> Self {
        Self { name, backing, options, open }
    }

    pub fn find(name: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|kind| kind.name == name)
    }

    pub fn is_dummy(&self) -> bool {
        self.name.starts_with("dummy")
    }

    /// Whether ports of this type use the [`inherited`] setting `key`.
    pub fn inherits(&self, key: &str) -> bool {
        match key {
            inherited::PER_PORT_MEMORY => self.name == "dpdk" || self.name.starts_with("afxdp"),
            _ => self.name == "dpdkvhostuser",
        }
    }

    /// Whether a port's options, rather than its name, say which kernel device it needs.
    pub fn names_device(&self) -> bool {
        self.name == "dpdk"
    }

    pub fn device_name(&self, options: &Options) -> Option<String> {
        self.names_device().then(|| dpdk::device_name(options)).flatten()
    }

    /// The kernel device whose frames the host would get too, were it not for a [`crate::Shield`].
    pub fn attached_device(&self, name: &str, options: &Options) -> Option<String> {
        if self.names_device() {
            return dpdk::attached_device(options);
        }
        let is_for_guest = options.flag("for-guest") == Ok(Some(true));
        (self.backing == Backing::OtherDevice || is_for_guest).then(|| name.to_owned())
    }

    /// Whether opening a port may have to wait for the kernel, a device or a disk.
    pub fn opens_slowly(&self) -> bool {
        self.backing != Backing::Memory || self.name == "pcap"
    }

    pub fn open(&self, name: &str, options: &Options) -> Result<Arc<dyn Netdev>, Error> {
        (self.open)(self.name, name, options)
    }
}
