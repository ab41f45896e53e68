//! `inspect/groups` and `inspect/meters`.

use std::sync::Arc;

use flow::text::{ActionsText, Names};
use inspect::tables::{Band, Bucket, Group, Groups, GroupsQuery, Meter, Meters, MetersQuery};
use openflow::MeterFlags;

use super::Inspector;
use crate::appctl::trace_request::names;

/// The most buckets that are listed for one group.
const MAX_BUCKETS: usize = 64;

pub async fn list_groups(inspector: Inspector, query: GroupsQuery) -> Result<Groups, String> {
    let page = inspect::page(query.offset, query.limit)?;
    let listed = inspector.scan(&query.bridge, |_, bridge| {
        let (view, names) = (Arc::clone(bridge.view()), names(bridge));
        Ok(move || {
            let mut all = Vec::from_iter(view.groups.iter().map(|(id, group)| (*id, group)));
            all.sort_unstable_by_key(|(id, _)| *id);
            let groups = all.iter().take(page.end).skip(page.start).map(|it| group(it.1, &names));
            Groups { total: all.len(), groups: groups.collect() }
        })
    });
    listed.await
}

fn group(group: &pipeline::group::Group, names: &Names) -> Group {
    let buckets = group.buckets.iter().take(MAX_BUCKETS).map(|bucket| Bucket {
        id: bucket.desc.id,
        weight: bucket.desc.weight,
        actions: ActionsText(&bucket.desc.actions, names).to_string(),
        packets: bucket.counters.get().packets,
    });
    let counts = group.counters.get();
    Group {
        id: group.id,
        kind: group.kind.name().to_owned(),
        packets: counts.packets,
        bytes: counts.bytes,
        bucket_count: group.buckets.len(),
        buckets: buckets.collect(),
    }
}

pub async fn list_meters(inspector: Inspector, query: MetersQuery) -> Result<Meters, String> {
    let page = inspect::page(query.offset, query.limit)?;
    let sorted = inspector.scan(&query.bridge, |_, bridge| {
        let view = Arc::clone(bridge.view());
        Ok(move || {
            let mut ids = Vec::from_iter(view.meters.keys().copied());
            ids.sort_unstable();
            ids
        })
    });
    let ids = sorted.await?;
    // Only the bridge has a meter's settings, so the page itself is made on this thread.
    let switch = inspector.switch.borrow();
    let wanted = ids.iter().take(page.end).skip(page.start);
    let meters = wanted.filter_map(|id| meter(switch.bridge_named(&query.bridge)?, *id));
    Ok(Meters { total: ids.len(), meters: meters.collect() })
}

fn meter(bridge: &switch::Bridge, id: u32) -> Option<Meter> {
    let config = bridge.meter_configs(id).ok()?.pop()?;
    let (seen, exceeded) = bridge.view().meters.get(&id)?.counts();
    let bands = config.bands.iter().zip(exceeded).map(|(band, counts)| Band {
        kind: band.kind.name().to_owned(),
        rate: band.rate,
        packets: counts.packets,
    });
    Some(Meter {
        id,
        unit: if config.flags.contains(MeterFlags::PKTPS) { "pktps" } else { "kbps" }.to_owned(),
        packets: seen.packets,
        bytes: seen.bytes,
        bands: bands.collect(),
    })
}
