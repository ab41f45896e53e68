//! The port types and their options.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::{Error, Netdev, afxdp, dummy, null, pcap, system, tap};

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

pub struct PortType {
    pub name: &'static str,
    /// The options that have an effect.
    pub options: &'static [&'static str],
    open: Open,
}

impl PortType {
    pub const ALL: &[Self] = &[
        Self { name: "afxdp", options: afxdp::OPTIONS, open: afxdp::open },
        Self { name: "afxdp-nonpmd", options: afxdp::OPTIONS, open: afxdp::open },
        Self { name: "dummy", options: dummy::OPTIONS, open: dummy::open },
        Self { name: "dummy-internal", options: dummy::OPTIONS, open: dummy::open },
        Self { name: "dummy-pmd", options: dummy::PMD_OPTIONS, open: dummy::open },
        Self { name: "internal", options: &[], open: tap::open },
        Self { name: "null", options: &[], open: null::open },
        Self { name: "pcap", options: pcap::OPTIONS, open: pcap::open },
        Self { name: "system", options: &[], open: system::open },
        Self { name: "tap", options: &[], open: tap::open },
    ];

    pub fn find(name: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|kind| kind.name == name)
    }

    pub fn is_dummy(&self) -> bool {
        self.name.starts_with("dummy")
    }

    pub fn open(&self, name: &str, options: &Options) -> Result<Arc<dyn Netdev>, Error> {
        (self.open)(self.name, name, options)
    }
}
