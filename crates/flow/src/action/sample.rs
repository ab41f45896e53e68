//! The `sample` action.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::choice::parse_short_subfield;
use crate::field::Subfield;
use crate::port::PortNo;
use crate::text::{Names, Options, Result, pairs, parse_number};
use crate::{named_enum, parse_error};

named_enum! {
    #[derive(Serialize, Deserialize)]
    pub enum SampleDirection: u8 {
        Inferred = 0 => "default",
        Ingress = 1 => "ingress",
        Egress = 2 => "egress",
    }
}

/// The ID of an observation domain or point. The journal stores a number as just that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ObservationId {
    Number(u32),
    /// At most [`Self::BITS`] wide.
    Field(Subfield),
}

impl ObservationId {
    pub const BITS: u16 = 32;

    pub fn source(self) -> Option<Subfield> {
        match self {
            Self::Number(_) => None,
            Self::Field(source) => Some(source),
        }
    }

    fn parse(value: &str, key: &str) -> Result<Self> {
        if !value.starts_with(|first: char| first.is_ascii_alphabetic()) {
            return parse_number(value, key).map(Self::Number);
        }
        match parse_short_subfield(value, value)? {
            Subfield { width, .. } if width > Self::BITS => {
                Err(parse_error!("size of {key} field ({width}) exceeds maximum ({})", Self::BITS))
            }
            source => Ok(Self::Field(source)),
        }
    }
}

impl fmt::Display for ObservationId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Field(source) => source.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Sample {
    /// Out of 65,535; not zero.
    pub probability: u16,
    pub collector_set: u32,
    pub domain: ObservationId,
    pub point: ObservationId,
    /// [`PortNo::NONE`] if it is not given.
    pub port: PortNo,
    pub direction: SampleDirection,
}

impl Sample {
    pub(crate) fn parse(text: &str, names: &Names) -> Result<Self> {
        let mut sample = Self {
            probability: 0,
            collector_set: 0,
            domain: ObservationId::Number(0),
            point: ObservationId::Number(0),
            port: PortNo::NONE,
            direction: SampleDirection::Inferred,
        };
        for (key, value) in pairs(text) {
            match key {
                "probability" => match parse_number(value, key)? {
                    0 => return Err(parse_error!("invalid probability value \"{value}\"")),
                    probability => sample.probability = probability,
                },
                "collector_set_id" => sample.collector_set = parse_number(value, key)?,
                "obs_domain_id" => sample.domain = ObservationId::parse(value, key)?,
                "obs_point_id" => sample.point = ObservationId::parse(value, key)?,
                "sampling_port" => {
                    let port = names.parse_port(value);
                    sample.port = port.ok_or_else(|| parse_error!("{value}: unknown port"))?;
                }
                "ingress" => sample.direction = SampleDirection::Ingress,
                "egress" => sample.direction = SampleDirection::Egress,
                _ => return Err(parse_error!("invalid key \"{key}\" in \"sample\" argument")),
            }
        }
        if sample.probability == 0 {
            return Err(parse_error!("non-zero \"probability\" must be specified on sample"));
        }
        Ok(sample)
    }

    pub(crate) fn write(&self, f: &mut fmt::Formatter, names: &Names) -> fmt::Result {
        let Self { probability, collector_set, domain, point, port, direction } = *self;
        let mut options = Options::default();
        options
            .some("probability", Some(probability))
            .some("collector_set_id", Some(collector_set));
        options.some("obs_domain_id", Some(domain)).some("obs_point_id", Some(point));
        options.some("sampling_port", (port != PortNo::NONE).then(|| names.port(port)));
        options.when(direction != SampleDirection::Inferred, direction.name());
        write!(f, "sample({options})")
    }
}
