//! The settings of multicast snooping.

use ovsdb::Row;
use protocols::snooping::Settings;
use switch::SnoopingOptions;

use super::reader::Reader;

pub fn read_bridge(bridge: &Row, reader: &mut Reader) -> Option<Settings> {
    let default = Settings::default();
    let seconds = reader.number("mcast-snooping-aging-time", 1..=u32::MAX);
    let size = reader.number("mcast-snooping-table-size", 1..=u32::MAX);
    let only_routers = reader.flag("mcast-snooping-disable-flood-unregistered");
    bridge.bool("mcast_snooping_enable").then_some(Settings {
        aging: seconds.map_or(default.aging, |seconds| 1000 * u64::from(seconds.clamp(15, 3600))),
        limit: size.map_or(default.limit, |size| size.clamp(10, 1_000_000) as usize),
        floods_unregistered: only_routers != Some(true),
    })
}

pub fn read_port(reader: &mut Reader) -> SnoopingOptions {
    SnoopingOptions {
        flood: reader.flag("mcast-snooping-flood").unwrap_or(false),
        flood_reports: reader.flag("mcast-snooping-flood-reports").unwrap_or(false),
    }
}
