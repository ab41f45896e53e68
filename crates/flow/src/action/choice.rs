//! `multipath` and `bundle`, which choose a link by a hash of the packet.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::field::Subfield;
use crate::port::PortNo;
use crate::text::{Names, Result, parse_number, parse_subfield};
use crate::{named_enum, parse_error};

named_enum! {
    /// What is hashed.
    #[derive(Serialize, Deserialize)]
    pub enum HashFields: u16 {
        EthSrc = 0 => "eth_src",
        SymmetricL4 = 1 => "symmetric_l4",
        SymmetricL3L4 = 2 => "symmetric_l3l4",
        SymmetricL3L4Udp = 3 => "symmetric_l3l4+udp",
        NwSrc = 4 => "nw_src",
        NwDst = 5 => "nw_dst",
        SymmetricL3 = 6 => "symmetric_l3",
    }
}

named_enum! {
    #[derive(Serialize, Deserialize)]
    pub enum MultipathAlgorithm: u16 {
        ModuloN = 0 => "modulo_n",
        HashThreshold = 1 => "hash_threshold",
        HighestRandomWeight = 2 => "hrw",
        IterativeHash = 3 => "iter_hash",
    }
}

named_enum! {
    #[derive(Serialize, Deserialize)]
    pub enum BundleAlgorithm: u16 {
        ActiveBackup = 0 => "active_backup",
        HighestRandomWeight = 1 => "hrw",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Multipath {
    pub fields: HashFields,
    pub basis: u16,
    pub algorithm: MultipathAlgorithm,
    /// One less than the number of links.
    pub max_link: u16,
    pub argument: u32,
    pub target: Subfield,
}

fn words(text: &str) -> Vec<&str> {
    text.split([',', ' ']).filter(|word| !word.is_empty()).collect()
}

fn known<T>(found: Option<T>, what: &str, word: &str, text: &str) -> Result<T> {
    found.ok_or_else(|| parse_error!("{text}: unknown {what} `{word}'"))
}

/// A target for an action whose wire form has room only for a short field header.
pub(super) fn parse_short_subfield(word: &str, text: &str) -> Result<Subfield> {
    with_short_header(parse_subfield(word)?, text)
}

pub(super) fn with_short_header(target: Subfield, text: &str) -> Result<Subfield> {
    if target.field.has_long_header() {
        let name = target.field.name();
        return Err(parse_error!("{text}: experimenter OXM field '{name}' not supported"));
    }
    Ok(target)
}

impl Multipath {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let [fields, basis, algorithm, links, argument, target] = words(text)[..] else {
            return Err(parse_error!("{text}: not enough arguments to multipath action"));
        };
        let max_link = links.parse::<u32>().ok().and_then(|links| links.checked_sub(1));
        let multipath = Self {
            fields: known(HashFields::from_name(fields), "fields", fields, text)?,
            basis: parse_number(basis, "basis")?,
            algorithm: known(
                MultipathAlgorithm::from_name(algorithm),
                "algorithm",
                algorithm,
                text,
            )?,
            max_link: max_link.and_then(|max| max.try_into().ok()).ok_or_else(|| {
                parse_error!("{text}: n_links {links} is not in valid range 1 to 65536")
            })?,
            argument: parse_number(argument, "argument")?,
            target: parse_short_subfield(target, text)?,
        };
        if !multipath.fits_target() {
            let width = multipath.target.width;
            return Err(parse_error!(
                "{text}: {width}-bit destination field has {} possible values, less than \
                 specified n_links {links}",
                1 << width
            ));
        }
        Ok(multipath)
    }

    pub fn fits_target(&self) -> bool {
        self.target.width >= 16 || self.max_link >> self.target.width == 0
    }
}

impl fmt::Display for Multipath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { fields, basis, algorithm, max_link, argument, target } = self;
        let (fields, algorithm, links) =
            (fields.name(), algorithm.name(), u32::from(*max_link) + 1);
        write!(f, "multipath({fields},{basis},{algorithm},{links},{argument},{target})")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Bundle {
    pub fields: HashFields,
    pub basis: u16,
    pub algorithm: BundleAlgorithm,
    /// Where `bundle_load` stores the chosen port. Without it the packet goes to that port.
    pub target: Option<Subfield>,
    pub members: Box<[PortNo]>,
}

impl Bundle {
    pub const MAX_MEMBERS: usize = 2048;

    pub(crate) fn parse(text: &str, loads: bool, names: &Names) -> Result<Self> {
        let (head, members) = text.split_once(':').unwrap_or((text, ""));
        let (head, too_few) =
            (words(head), || parse_error!("{text}: not enough arguments to bundle action"));
        let [fields, basis, algorithm, kind, ref rest @ ..] = head[..] else {
            return Err(too_few());
        };
        let (target, delimiter) = match (loads, rest) {
            (true, [target, delimiter, ..]) => (Some(target), delimiter),
            (false, [delimiter, ..]) => (None, delimiter),
            _ => return Err(too_few()),
        };
        if !["members", "slaves"].contains(&&*delimiter.to_ascii_lowercase()) {
            return Err(parse_error!(
                "{text}: missing member delimiter, expected `members', got `{delimiter}'"
            ));
        }
        let port =
            |word| names.parse_port(word).ok_or_else(|| parse_error!("{word}: bad port number"));
        let members = members.split([',', ' ', '[', ']']).filter(|word| !word.is_empty());
        let bundle = Self {
            members: members.map(port).collect::<Result<_>>()?,
            fields: known(HashFields::from_name(fields), "fields", fields, text)?,
            basis: parse_number(basis, "basis")?,
            algorithm: known(BundleAlgorithm::from_name(algorithm), "algorithm", algorithm, text)?,
            target: target.map(|target| parse_short_subfield(target, text)).transpose()?,
        };
        if bundle.members.len() > Self::MAX_MEMBERS {
            return Err(parse_error!("a bundle has at most {} members", Self::MAX_MEMBERS));
        }
        known(kind.eq_ignore_ascii_case("ofport").then_some(bundle), "member_type", kind, text)
    }

    pub(crate) fn write(&self, f: &mut fmt::Formatter, names: &Names) -> fmt::Result {
        let name = if self.target.is_some() { "bundle_load" } else { "bundle" };
        write!(
            f,
            "{name}({},{},{},ofport,",
            self.fields.name(),
            self.basis,
            self.algorithm.name()
        )?;
        self.target.iter().try_for_each(|target| write!(f, "{target},"))?;
        let members: Vec<_> =
            self.members.iter().map(|port| names.port(*port).to_string()).collect();
        write!(f, "members:{})", members.join(","))
    }
}
