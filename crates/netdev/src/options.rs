//! A port's options.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::error::Error;

/// Settings from outside the `options` column that some port types get among their options.
pub mod inherited {
    pub const PER_PORT_MEMORY: &str = "per-port-memory";
    /// The interface's `mtu_request`, if that is for jumbo frames.
    pub const MTU: &str = "mtu_request";
    /// The folder for vhost-user sockets.
    pub const SOCKET_FOLDER: &str = "vhost-sock-dir";
    /// The default of a vhost-user port's `guest-offloads`.
    pub const TSO: &str = "userspace-tso-enable";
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
