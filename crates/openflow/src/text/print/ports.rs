//! Printing ports and queues.

use std::fmt;

use flow::text::Mac;

use super::{Page, count, flag_names, seconds, words};
use crate::model::*;

fn link_modes(modes: PortFeatures) -> String {
    // A Rust name cannot start with a digit, so `10GB-FD` is declared as `FD_10GB`.
    words(modes.iter_names().map(|(name, _)| match name.split_once('_') {
        Some((duplex @ ("HD" | "FD"), speed)) => format!("{speed}-{duplex}"),
        _ => name.into(),
    }))
}

fn state(state: PortState) -> String {
    let stp = PortState::STP_LEARN | PortState::STP_FORWARD;
    let names = |flags: PortState| flags.iter_names().map(|(name, _)| name).collect::<Vec<_>>();
    let stp_names = if state.contains(stp) { vec!["STP_BLOCK"] } else { names(state & stp) };
    words(stp_names.into_iter().chain(names(state - stp)))
}

fn queue_name(queue: u32) -> String {
    if queue == ALL_QUEUES { "ALL".into() } else { queue.to_string() }
}

impl Page<'_> {
    pub(super) fn ports(&mut self, ports: &[PortDesc]) -> fmt::Result {
        let mut sorted: Vec<_> = ports.iter().collect();
        sorted.sort_by_key(|port| port.number);
        sorted.into_iter().try_for_each(|port| self.port(port))
    }

    fn port(&mut self, port: &PortDesc) -> fmt::Result {
        let name = port.name.split(char::is_control).next().unwrap_or_default();
        writeln!(self, " {}({name}): addr:{}", port.number, Mac(port.mac))?;
        writeln!(self, "     config:     {}", flag_names(port.config))?;
        writeln!(self, "     state:      {}", state(port.state))?;
        for (label, modes) in [
            ("current:", port.current),
            ("advertised:", port.advertised),
            ("supported:", port.supported),
            ("peer:", port.peer),
        ] {
            self.when(!modes.is_empty(), format_args!("     {label:12}{}\n", link_modes(modes)))?;
        }
        let (now, max) = (port.current_speed / 1000, port.max_speed / 1000);
        writeln!(self, "     speed: {now} Mbps now, {max} Mbps max")
    }

    pub(super) fn port_status(&mut self, status: &PortStatus) -> fmt::Result {
        write!(self, " {}:", status.reason.name()[..3].to_uppercase())?;
        self.port(&status.port)
    }

    pub(super) fn port_mod(&mut self, pm: &PortMod) -> fmt::Result {
        let names = self.names();
        writeln!(self, " port: {}: addr:{}", names.port(pm.port), Mac(pm.mac))?;
        writeln!(
            self,
            "     config: {}\n     mask:   {}",
            flag_names(pm.config),
            flag_names(pm.mask)
        )?;
        let advertise =
            if pm.advertise.is_empty() { "UNCHANGED".into() } else { link_modes(pm.advertise) };
        writeln!(self, "     advertise: {advertise}")
    }

    pub(super) fn port_stats(&mut self, ports: &[PortStats]) -> fmt::Result {
        let names = self.names();
        writeln!(self, " {} ports", ports.len())?;
        for port in ports {
            let common = |counts: Counts, dropped, errors| {
                let [packets, bytes, dropped, errors] =
                    [counts.packets, counts.bytes, dropped, errors].map(count);
                format!("pkts={packets}, bytes={bytes}, drop={dropped}, errs={errors}")
            };
            let [frame, over, crc, collisions] =
                [port.rx_frame_errors, port.rx_overruns, port.rx_crc_errors, port.collisions]
                    .map(count);
            let rx = common(port.rx, port.rx_dropped, port.rx_errors);
            let tx = common(port.tx, port.tx_dropped, port.tx_errors);
            write!(
                self,
                "  port {}{}",
                if port.port.0 < 10 { " " } else { "" },
                names.port(port.port)
            )?;
            writeln!(self, ": rx {rx}, frame={frame}, over={over}, crc={crc}")?;
            writeln!(self, "           tx {tx}, coll={collisions}")?;
            if let Some(duration) = port.duration {
                writeln!(self, "           duration={}", seconds(duration))?;
            }
            self.extended_counters(port)?;
        }
        Ok(())
    }

    fn extended_counters(&mut self, port: &PortStats) -> fmt::Result {
        for direction in ["rx", "tx"] {
            let counters = RFC2819_COUNTERS.iter().zip(port.rfc2819.iter().flat_map(|all| **all));
            let known =
                counters.filter(|((ours, _), value)| *ours == direction && *value != UNKNOWN_COUNT);
            let text: String =
                known.map(|((_, name), value)| format!("{name}={value}, ")).collect();
            self.when(!text.is_empty(), format_args!("           {direction} rfc2819 {text}\n"))?;
        }
        self.when(!port.custom.is_empty(), "           CUSTOM Statistics\n")?;
        port.custom.chunks(3).try_for_each(|row| {
            let row = row
                .iter()
                .map(|(name, value)| format!("{}={},", name.escape_debug(), count(*value)));
            writeln!(self, "{:22}{}", "", words(row))
        })
    }

    pub(super) fn queue_selector(
        &mut self,
        selector: &QueueSelector,
        says_all: bool,
    ) -> fmt::Result {
        let names = self.names();
        write!(self, " port={}", names.port(selector.port))?;
        self.when(
            says_all || selector.queue != ALL_QUEUES,
            format_args!(" queue={}", queue_name(selector.queue)),
        )
    }

    pub(super) fn queue_stats(&mut self, queues: &[QueueStats]) -> fmt::Result {
        let names = self.names();
        writeln!(self, " {} queues", queues.len())?;
        queues.iter().try_for_each(|queue| {
            let [bytes, packets, errors] =
                [queue.tx.bytes, queue.tx.packets, queue.tx_errors].map(count);
            let duration = queue.duration.map_or("?".into(), seconds);
            write!(self, "  port {} queue {}: ", names.port(queue.port), queue_name(queue.queue))?;
            writeln!(self, "bytes={bytes}, pkts={packets}, errors={errors}, duration={duration}")
        })
    }

    pub(super) fn queue_config(&mut self, config: &QueueConfig) -> fmt::Result {
        let names = self.names();
        let mut queues: Vec<_> = config.queues.iter().collect();
        queues.sort_by_key(|queue| (queue.port, queue.queue));
        write!(self, " ")?;
        for same_port in queues.chunk_by(|a, b| a.port == b.port) {
            writeln!(self, "port={}", names.port(same_port[0].port))?;
            for queue in same_port {
                write!(self, "queue {}:", queue.queue)?;
                for (label, rate) in [("min_rate", queue.min_rate), ("max_rate", queue.max_rate)] {
                    match rate {
                        Some(rate @ ..=1000) => {
                            write!(self, " {label}:{}.{}%", rate / 10, rate % 10)
                        }
                        None | Some(u16::MAX) => Ok(()),
                        _ => write!(self, " {label}:(disabled)"),
                    }?;
                }
                writeln!(self)?;
            }
        }
        Ok(())
    }
}
