//! What translation knows of sFlow, NetFlow and IPFIX, and the datapath action that samples for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use megaflow::sample::{BondMembers, Exporter, Point, Probability, Sample};
use megaflow::{Action, Objects};

/// A bridge's exporters.
pub struct Exports {
    pub sflow: Option<Arc<dyn Exporter>>,
    pub netflow: Option<Arc<dyn Exporter>>,
    pub ipfix: Option<Arc<dyn Exporter>>,
    /// What the `sample` action sends to, by ID.
    pub sets: BTreeMap<u32, Arc<dyn Exporter>>,
}

impl Exports {
    /// Whether [`Point::tci`] matters.
    pub fn wants_tags(&self) -> bool {
        self.sflow.is_some()
    }

    /// The datapath actions of the bridge's own exporters, for a packet that comes in or leaves.
    pub fn samples(
        &self,
        point: Point,
        bond: Option<BondMembers>,
        objects: &mut Objects,
    ) -> impl Iterator<Item = Action> + use<> {
        let action = |exporter: &Option<Arc<dyn Exporter>>| {
            let exporter = exporter.as_ref()?;
            Some(sample(exporter, exporter.probability(point.role)?, point, bond.clone(), objects))
        };
        [&self.sflow, &self.netflow, &self.ipfix].map(action).into_iter().flatten()
    }

    /// The datapath action of OpenFlow's `sample`, if the bridge has that collector set.
    pub fn sample_for_set(
        &self,
        id: u32,
        probability: Probability,
        point: Point,
        objects: &mut Objects,
    ) -> Option<Action> {
        Some(sample(self.sets.get(&id)?, probability, point, None, objects))
    }
}

fn sample(
    exporter: &Arc<dyn Exporter>,
    probability: Probability,
    point: Point,
    bond: Option<BondMembers>,
    objects: &mut Objects,
) -> Action {
    let (protocol, exporter) = (exporter.protocol(), objects.exporters.add(exporter));
    Action::Sample(Box::new(Sample { probability, exporter, protocol, point, bond }))
}
