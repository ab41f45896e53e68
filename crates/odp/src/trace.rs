//! Prints one pass of a trace.

use std::fmt::{self, Display, Formatter};

use flow::text::{MatchText, Names};
use flow::{Match, PacketType, slot};
use megaflow::Translation;
use pipeline::translate::{Limit, Metadata, Step, Trace};

use crate::actions::ActionsText;
use crate::matches::PortNames;
use crate::trace_events::{Style, describe};
use crate::userspace::slow_path_reason;

/// Deeper steps are indented no further.
const MAX_LEVEL: usize = 41;

pub struct TraceText<'a> {
    pub trace: &'a Trace,
    pub translation: &'a Translation,
    pub names: &'a Names,
    pub ports: &'a PortNames,
    /// A line to put after the steps.
    pub remark: Option<&'a str>,
}

impl Display for TraceText<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (Trace { first, last, failure, steps, .. }, names) = (self.trace, self.names);
        let (first_text, last_text) = (flow_text(first, names), flow_text(last, names));
        writeln!(f, "Flow: {first_text}")?;
        write_steps(f, steps, names)?;
        let last_text = if first_text == last_text { "unchanged" } else { &last_text };
        writeln!(f)?;
        self.remark.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        writeln!(f, "Final flow: {last_text}")?;

        let mut mask = self.translation.mask;
        [slot::IN_PORT, slot::RECIRC_ID].into_iter().for_each(|slot| mask.fill(slot));
        if first.key.packet_type() != PacketType::ETHERNET {
            mask.fill(slot::PACKET_TYPE);
            mask.set(slot::ETH_TYPE, 0u8);
        }
        writeln!(f, "Megaflow: {}", MatchText(&Match::new(&first.key, &mask), names))?;
        let actions = ActionsText(&self.translation.actions, self.ports);
        writeln!(f, "Datapath actions: {actions}")?;
        let failure = failure.map(|limit| match limit {
            Limit::Depth => "Recursion too deep",
            Limit::Steps => "Too many resubmits",
            Limit::Stack => "Stack too deep",
        });
        match (failure, slow_path_reason(&self.translation.actions, self.trace.has_debug_slow)) {
            (Some(why), _) => writeln!(f, "Translation failed ({why}), packet is dropped."),
            (None, Some(why)) => {
                writeln!(
                    f,
                    "This flow is handled by the userspace slow path because it:\n  - {why}."
                )
            }
            (None, None) => Ok(()),
        }
    }
}

fn flow_text(packet: &Metadata, names: &Names) -> String {
    MatchText(&Match { tlvs: packet.tlvs.clone(), ..Match::of_packet(&packet.key) }, names)
        .to_string()
}

/// A table that ends the list that it is in continues the pipeline, and so is not indented.
fn write_steps(f: &mut Formatter, steps: &[Step], names: &Names) -> fmt::Result {
    // By depth, whether a step has been seen since the last shallower one, going backwards.
    let mut seen = Vec::new();
    let mut is_followed: Vec<_> = (steps.iter().rev())
        .map(|step| {
            seen.resize(step.depth + 1, false);
            std::mem::replace(&mut seen[step.depth], true)
        })
        .collect();
    let mut levels = vec![0];
    for Step { depth, event } in steps {
        let (style, text) = describe(event, names);
        let is_heading = matches!(style, Style::Bridge | Style::Heading);
        let extra = usize::from(is_followed.pop().unwrap_or(false) || !is_heading);
        levels.truncate(depth + 1);
        let level = levels.last().copied().unwrap_or(0);
        levels.push(MAX_LEVEL.min(level + 2 * extra));
        let indent = " ".repeat(4 * (level + extra));
        match style {
            Style::Bridge => writeln!(f, "\n{indent}{text}\n{indent}{}", "-".repeat(text.len())),
            Style::Detail => writeln!(f, "{indent} -> {text}"),
            Style::Warning => writeln!(f, "{indent} >> {text}"),
            Style::Error => writeln!(f, "{indent} >>>> {text} <<<<"),
            Style::Heading | Style::Action => writeln!(f, "{indent}{text}"),
        }?;
    }
    Ok(())
}
