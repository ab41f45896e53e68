//! `mdb/*`: the multicast snooping table.

use protocols::snooping::Table;

use super::{Registry, bridge};
use crate::{Bridge, Switch};

pub(super) fn register(registry: &Registry) {
    registry.add("mdb/show", "bridge", 1..=1, |switch, args| {
        switch.serve_links();
        Ok(snooping(switch, &args[0])?.multicast.show(switch.clock().now()))
    });
    registry.add("mdb/flush", "[bridge]", 0..=1, |switch, args| {
        switch.serve_links();
        let ids = match args.first() {
            Some(name) => vec![snooping(switch, name)?.id()],
            None => switch.bridges().map(Bridge::id).collect(),
        };
        for id in ids {
            switch.bridge_mut(id).into_iter().for_each(|mut it| it.edit_groups(Table::flush));
        }
        Ok("table successfully flushed".to_owned())
    });
}

fn snooping<'a>(switch: &'a Switch, name: &str) -> Result<&'a Bridge, String> {
    let bridge = Some(bridge(switch, name)?).filter(|bridge| bridge.settings().snooping.is_some());
    bridge.ok_or_else(|| "multicast snooping is disabled".to_owned())
}
