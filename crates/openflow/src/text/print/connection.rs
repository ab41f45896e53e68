//! Printing the messages about a connection and about the switch as a whole.

use std::fmt;

use flow::text::Hex;
use flow::{PacketInReason, Version};

use super::{Page, Printer, flag_names, words};
use crate::abilities::action_names;
use crate::codec::Envelope;
use crate::error::Error;
use crate::hex::hex_dump;
use crate::model::*;

impl Page<'_> {
    pub(super) fn hello(&mut self, hello: &Hello) -> fmt::Result {
        let offered = (1..32).filter(|bit| hello.versions.0 >> bit & 1 != 0);
        let offered: Vec<_> = offered.map(|bit| format!("{bit:#04x}")).collect();
        write!(self, "\n version bitmap: {}", offered.join(", "))?;
        let dump = hex_dump(self.bytes, true);
        self.when(hello.has_unknown_data, format_args!("\n unknown data in hello:\n{dump}"))
    }

    pub(super) fn error(&mut self, ErrorMessage { number, data }: &ErrorMessage) -> fmt::Result {
        let error = Error::from_number(self.version, *number);
        match error {
            Some(error) => writeln!(self, " {error}"),
            None => writeln!(
                self,
                " unknown error {:#x}:{}:{}",
                number.vendor, number.kind, number.code
            ),
        }?;
        if matches!(error, Some(Error::OFPHFC_INCOMPATIBLE | Error::OFPHFC_EPERM)) {
            return data.iter().try_for_each(|&byte| match byte {
                b' '..=b'~' if byte != b'\\' && byte != b'"' => {
                    write!(self, "{}", char::from(byte))
                }
                _ => write!(self, "\\{byte:03o}"),
            });
        }
        // An error about an error is not opened, which bounds the recursion.
        let text = match data.get(1) {
            Some(1) => hex_dump(data, true),
            _ => Printer { verbosity: 1, ..*self.printer }.message(data),
        };
        write!(self, "{text}")
    }

    pub(super) fn echo(&mut self, payload: &[u8]) -> fmt::Result {
        writeln!(self, " {} bytes of payload", payload.len())?;
        self.when(self.printer.verbosity > 1, hex_dump(payload, true))
    }

    pub(super) fn bundle_control(&mut self, control: &BundleControl) -> fmt::Result {
        let flags = flag_names(control.flags).to_lowercase();
        write!(self, "\n bundle_id={} type={} flags={flags}", Hex(control.id), control.step.name())
    }

    pub(super) fn bundle_add(&mut self, add: &BundleAdd) -> fmt::Result {
        writeln!(
            self,
            "\n bundle_id={} flags={}",
            Hex(add.id),
            flag_names(add.flags).to_lowercase()
        )?;
        let inner = Envelope::open(self.bytes).ok().and_then(|envelope| envelope.bundled());
        let text = self.printer.message(inner.unwrap_or_default());
        write!(self, "{text}")
    }

    pub(super) fn request_forward(&mut self, request: &Forwarded) -> fmt::Result {
        match request {
            Forwarded::Group(request) => {
                write!(self, " reason=group_mod").and(self.group_mod(request))
            }
            Forwarded::Meter(request) => {
                write!(self, " reason=meter_mod").and(self.meter_mod(request))
            }
        }
    }

    pub(super) fn controller_status(&mut self, status: &ControllerStatus) -> fmt::Result {
        let ControllerStatus { id, role, reason, is_up, uri } = status;
        let (role, reason, channel) =
            (role.name(), reason.name(), if *is_up { "up" } else { "down" });
        write!(
            self,
            "\n id={id} role={role} reason={reason} channel={channel} uri={}",
            uri.escape_debug()
        )
    }

    pub(super) fn role(&mut self, message: &RoleMessage) -> fmt::Result {
        write!(self, " role={}", message.role.name())?;
        message.generation.map_or(Ok(()), |generation| write!(self, " generation_id={generation}"))
    }

    pub(super) fn async_config(&mut self, config: &AsyncConfig) -> fmt::Result {
        for (role, masks) in [("primary", config.primary), ("secondary", config.secondary)] {
            writeln!(self, "\n {role}:")?;
            for (kind, mask) in AsyncKind::ALL.iter().zip(masks) {
                let wanted = (0..8).filter(|bit| mask.unwrap_or(0) >> bit & 1 != 0);
                let reasons = words(wanted.filter_map(|bit| reason_name(*kind, bit)));
                writeln!(
                    self,
                    "{:>16}: {}",
                    kind.name(),
                    if reasons == "0" { "(off)" } else { &reasons }
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn features(&mut self, features: &Features) -> fmt::Result {
        let Features { datapath_id, buffers, tables, auxiliary_id, .. } = features;
        write!(self, " dpid:{datapath_id:016x}\nn_tables:{tables}, n_buffers:{buffers}")?;
        self.when(*auxiliary_id != 0, format_args!(", auxiliary_id:{auxiliary_id}"))?;
        writeln!(self, "\ncapabilities: {}", flag_names(features.capabilities))?;
        let actions = words(action_names(features.actions, Version::V10));
        self.when(self.version == Version::V10, format_args!("actions: {actions}\n"))?;
        self.ports(&features.ports)
    }

    pub(super) fn config(&mut self, config: &SwitchConfig) -> fmt::Result {
        write!(self, " frags={}", config.frags.name())?;
        self.when(config.invalid_ttl_to_controller, " invalid_ttl_to_controller")?;
        write!(self, " miss_send_len={}", config.miss_send_len)
    }

    pub(super) fn description(&mut self, description: &Description) -> fmt::Result {
        let Description { manufacturer, hardware, software, serial, datapath } = description;
        write!(self, "\nManufacturer: {manufacturer}\nHardware: {hardware}\nSoftware: {software}")?;
        write!(self, "\nSerial Num: {serial}\nDP Description: {datapath}")
    }
}

fn reason_name(kind: AsyncKind, reason: u8) -> Option<&'static str> {
    match (kind, reason) {
        (AsyncKind::PacketIn, _) => reason.try_into().ok().map(PacketInReason::name),
        (AsyncKind::PortStatus, _) => reason.try_into().ok().map(PortReason::name),
        (AsyncKind::FlowRemoved, _) => reason.try_into().ok().map(RemovalReason::name),
        (AsyncKind::RoleStatus, _) => reason.try_into().ok().map(RoleReason::name),
        (AsyncKind::TableStatus, _) => reason.try_into().ok().map(TableReason::name),
        (AsyncKind::RequestForward, 0) => Some("group_mod_request"),
        (AsyncKind::RequestForward, 1) => Some("meter_mod_request"),
        _ => None,
    }
}
