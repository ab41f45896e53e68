//! Packets from the control plane.

use std::sync::Arc;

use flow::{Action, PortNo};

use super::continuation::Continuation;
use super::packet_state::fields::Metadata;
use crate::bridge_id::BridgeId;
use crate::snapshot::BridgeView;

/// What to do with a packet from the control plane.
pub enum Job {
    PacketOut {
        bridge: BridgeId,
        /// For one in a bundle that later changes follow: the tables as they were at its place.
        tables: Option<Arc<BridgeView>>,
        metadata: Box<Metadata>,
        actions: Box<[Action]>,
    },
    Resume(Box<Continuation>),
    /// A link protocol's frame, which no spanning tree holds back.
    Send {
        bridge: BridgeId,
        metadata: Box<Metadata>,
        port: PortNo,
    },
    /// As if it had come in on the port that `metadata` names.
    Receive {
        bridge: BridgeId,
        metadata: Box<Metadata>,
    },
}

impl Job {
    pub fn bridge(&self) -> BridgeId {
        match self {
            Self::PacketOut { bridge, .. }
            | Self::Receive { bridge, .. }
            | Self::Send { bridge, .. } => *bridge,
            Self::Resume(rest) => rest.bridge,
        }
    }

    pub fn metadata(&self) -> &Metadata {
        match self {
            Self::PacketOut { metadata, .. }
            | Self::Receive { metadata, .. }
            | Self::Send { metadata, .. } => metadata,
            Self::Resume(rest) => &rest.metadata,
        }
    }
}
