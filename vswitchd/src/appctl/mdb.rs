//! `mdb/*`: the multicast snooping table.

use protocols::snooping::Table;
use switch::{Bridge, Switch};

use crate::appctl::registry::{Registry, bridge};

pub(super) fn register(registry: &Registry) {
    registry.add("mdb/show", "bridge", 1..=1, |switch, args| {
        switch.run_link_protocols();
        Ok(snooping(switch, &args[0])?.protocols().snooping.table().show(switch.clock().now()))
    });
    registry.add("mdb/flush", "[bridge]", 0..=1, |switch, args| {
        switch.run_link_protocols();
        let ids = match args.first() {
            Some(name) => vec![snooping(switch, name)?.id()],
            None => switch.bridges().map(Bridge::id).collect(),
        };
        for id in ids {
            switch
                .bridge_mut(id)
                .into_iter()
                .for_each(|mut it| it.ports_mut().edit_multicast(Table::flush));
        }
        Ok("table successfully flushed".to_owned())
    });
}

fn snooping<'a>(switch: &'a Switch, name: &str) -> Result<&'a Bridge, String> {
    let bridge = Some(bridge(switch, name)?).filter(|bridge| bridge.settings().snooping.is_some());
    bridge.ok_or_else(|| "multicast snooping is disabled".to_owned())
}
