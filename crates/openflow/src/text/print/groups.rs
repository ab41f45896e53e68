//! Printing groups and meters.

use std::fmt;

use flow::text::{ActionsText, ValueText};
use flow::{PortNo, Version};

use super::{Page, flag_names, seconds, words};
use crate::abilities::action_names;
use crate::model::*;
use crate::text::parse::meters::NAMED_METERS;

impl Page<'_> {
    pub(super) fn group_mod(&mut self, gm: &GroupMod) -> fmt::Result {
        write!(self, "\n {} ", gm.command.name())?;
        let edits_buckets =
            matches!(gm.command, GroupCommand::InsertBucket | GroupCommand::RemoveBucket);
        match gm.command_bucket {
            _ if !edits_buckets => Ok(()),
            FIRST_BUCKET => write!(self, "command_bucket_id:first,"),
            LAST_BUCKET => write!(self, "command_bucket_id:last,"),
            ALL_BUCKETS => write!(self, "command_bucket_id:all,"),
            id => write!(self, "command_bucket_id:{id},"),
        }?;
        self.group(&gm.group, !edits_buckets)
    }

    pub(super) fn group(&mut self, group: &GroupDesc, with_type: bool) -> fmt::Result {
        let (names, has_ids) = (self.names(), matches!(self.version, Version::V10 | Version::V15));
        let usual_weight = u16::from(group.kind == GroupType::Select);
        write!(self, "group_id={}", group.id)?;
        self.when(with_type, format_args!(",type={}", group.kind.name()))?;
        self.selection(&group.selection)?;
        for Bucket { id, weight, watch_port, watch_group, actions } in &group.buckets {
            write!(self, ",bucket=")?;
            self.when(has_ids, format_args!("bucket_id:{id},"))?;
            self.when(*weight != usual_weight, format_args!("weight:{weight},"))?;
            self.when(
                *watch_port != PortNo::ANY,
                format_args!("watch_port:{},", names.port(*watch_port)),
            )?;
            self.when(*watch_group != ANY_GROUP, format_args!("watch_group:{watch_group},"))?;
            write!(self, "actions={}", ActionsText(actions, names))?;
        }
        Ok(())
    }

    fn selection(&mut self, Selection { method, parameter, fields }: &Selection) -> fmt::Result {
        let names = self.names();
        self.when(
            *method != SelectionMethod::Default,
            format_args!(",selection_method={}", method.name()),
        )?;
        self.when(*parameter != 0, format_args!(",selection_method_param={parameter}"))?;
        let text = |&(field, value): &(flow::Field, u128)| match field.exact_mask() {
            mask if mask == value => field.name().into(),
            mask => format!("{}={}", field.name(), ValueText { field, value, mask, names }),
        };
        match &fields.iter().map(text).collect::<Vec<String>>()[..] {
            [] => Ok(()),
            [only] => write!(self, ",fields={only}"),
            all => write!(self, ",fields({})", all.join(",")),
        }
    }

    pub(super) fn group_request(&mut self, id: u32) -> fmt::Result {
        match id {
            ALL_GROUPS => write!(self, " group_id=ALL"),
            ANY_GROUP => write!(self, " group_id=ANY"),
            _ => write!(self, " group_id={id}"),
        }
    }

    pub(super) fn group_stats(&mut self, group: &GroupStats) -> fmt::Result {
        let counts = |counts: &Counts| {
            format!("packet_count={},byte_count={}", counts.packets, counts.bytes)
        };
        write!(self, "\n group_id={},", group.id)?;
        group
            .duration
            .map_or(Ok(()), |duration| write!(self, "duration={},", seconds(duration)))?;
        write!(self, "ref_count={},{}", group.references, counts(&group.counts))?;
        let mut buckets = group.buckets.iter().enumerate();
        buckets.try_for_each(|(index, bucket)| write!(self, ",bucket{index}:{}", counts(bucket)))
    }

    pub(super) fn group_features(&mut self, features: &GroupFeatures) -> fmt::Result {
        writeln!(self, "\n Group table:\n    Types:  {:#x}", features.types)?;
        writeln!(self, "    Capabilities:  {:#x}", features.capabilities)?;
        for (index, name) in ["all", "select", "indirect", "fast failover"].into_iter().enumerate()
        {
            if features.types >> index & 1 != 0 {
                let actions = words(action_names(features.actions[index], self.version));
                writeln!(
                    self,
                    "    {name} group:\n       max_groups={:#x}",
                    features.max_groups[index]
                )?;
                writeln!(self, "       actions: {actions}")?;
            }
        }
        Ok(())
    }

    pub(super) fn meter_id(&mut self, id: u32) -> fmt::Result {
        match NAMED_METERS.iter().find(|(_, named)| *named == id) {
            Some((name, _)) => write!(self, "meter={name}"),
            None => write!(self, "meter={id}"),
        }
    }

    pub(super) fn meter_mod(&mut self, request: &MeterMod) -> fmt::Result {
        write!(self, " {} ", request.command.name())?;
        self.meter(&request.meter)
    }

    pub(super) fn meter(&mut self, meter: &MeterConfig) -> fmt::Result {
        self.meter_id(meter.id)?;
        self.when(
            meter.flags.intersects(MeterFlags::all()),
            format_args!(" {}", flag_names(meter.flags).to_lowercase()),
        )?;
        let unknown = meter.flags.bits() & !MeterFlags::all().bits();
        self.when(unknown != 0, format_args!(" flags:{unknown:#x}"))?;
        write!(self, " bands=")?;
        for Band { kind, rate, burst, precedence } in &meter.bands {
            write!(self, "\ntype={} rate={rate}", kind.name())?;
            self.when(
                meter.flags.contains(MeterFlags::BURST),
                format_args!(" burst_size={burst}"),
            )?;
            self.when(*kind == BandType::DscpRemark, format_args!(" prec_level={precedence}"))?;
        }
        writeln!(self)
    }

    pub(super) fn meter_stats(&mut self, meter: &MeterStats) -> fmt::Result {
        let Counts { packets, bytes } = meter.counts;
        write!(self, "\nmeter:{} flow_count:{} packet_in_count:{packets}", meter.id, meter.flows)?;
        writeln!(self, " byte_in_count:{bytes} duration:{} bands:", seconds(meter.duration))?;
        meter.bands.iter().enumerate().try_for_each(|(index, Counts { packets, bytes })| {
            writeln!(self, "{index}: packet_count:{packets} byte_count:{bytes}")
        })
    }

    pub(super) fn meter_features(&mut self, features: &MeterFeatures) -> fmt::Result {
        let MeterFeatures { max_meters, band_types, capabilities, max_bands, max_colors } =
            *features;
        let bands = BandType::ALL.iter().filter(|kind| band_types >> u16::from(**kind) & 1 != 0);
        writeln!(self, "\nmax_meter:{max_meters} max_bands:{max_bands} max_color:{max_colors}")?;
        writeln!(self, "band_types: {}", words(bands.map(|kind| kind.name())))?;
        writeln!(self, "capabilities: {}", flag_names(capabilities).to_lowercase())
    }
}
