//! Which of a port's frames go to the switch's own protocols instead of the tables.

use std::sync::Arc;

use megaflow::PuntTarget;
use protocols::{Mac, bfd};

/// For each protocol that runs on a port, the queue that takes its frames to the control thread.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PuntFilter {
    pub bfd: Option<(bfd::Settings, PuntTarget)>,
    /// With the destination address of its frames.
    pub cfm: Option<(Mac, PuntTarget)>,
    pub lacp: Option<PuntTarget>,
    pub lldp: Option<PuntTarget>,
    pub bpdu: Option<PuntTarget>,
}

impl PuntFilter {
    /// What `filter` becomes through `edit`. A port that runs no protocol has none.
    pub fn edited(filter: Option<&Arc<Self>>, edit: impl FnOnce(&mut Self)) -> Option<Arc<Self>> {
        let mut filter = filter.map(|filter| Self::clone(filter)).unwrap_or_default();
        edit(&mut filter);
        (filter != Self::default()).then(|| Arc::new(filter))
    }
}
