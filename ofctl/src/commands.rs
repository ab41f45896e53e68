//! The one declaration of every command.

use openflow::{FlowCommand, GroupCommand, Message, MeterCommand};

use crate::{Context, Result, changes, compare, dumps, monitor, offline, settings};

pub struct Command {
    /// The name and the arguments. Optional ones are in brackets, and `...` allows more.
    usage: &'static str,
    summary: &'static str,
    writes: bool,
    pub run: fn(&Context, &[String]) -> Result,
}

type Run = fn(&Context, &[String]) -> Result;

const fn reads(usage: &'static str, summary: &'static str, run: Run) -> Command {
    Command { usage, summary, writes: false, run }
}

const fn writes(usage: &'static str, summary: &'static str, run: Run) -> Command {
    Command { usage, summary, writes: true, run }
}

#[rustfmt::skip]
const COMMANDS: &[Command] = &[
    reads("show SWITCH", "print features, ports and configuration", dumps::show),
    reads("dump-desc SWITCH", "print the switch's description", |c, a| dumps::plain(c, a, Message::DescRequest)),
    reads("dump-tables SWITCH", "print table statistics", |c, a| dumps::plain(c, a, Message::TableStatsRequest)),
    reads("dump-table-features SWITCH", "print what each table can do", dumps::table_features),
    reads("dump-table-desc SWITCH", "print table settings", |c, a| dumps::plain(c, a, Message::TableDescRequest)),
    writes("mod-table SWITCH TABLE SETTING", "change a table's miss behaviour or eviction", settings::mod_table),
    reads("get-frags SWITCH", "print how fragments are handled", settings::get_frags),
    writes("set-frags SWITCH MODE", "handle fragments as normal, drop or nx-match", settings::set_frags),

    reads("dump-ports SWITCH [PORT]", "print port counters", |c, a| dumps::ports(c, a, Message::PortStatsRequest)),
    reads("dump-ports-desc SWITCH [PORT]", "print port descriptions", |c, a| dumps::ports(c, a, Message::PortDescRequest)),
    writes("mod-port SWITCH PORT SETTING", "set up, down, or [no-]receive, forward, flood...", settings::mod_port),
    reads("queue-stats SWITCH [PORT] [QUEUE]", "print queue counters", dumps::queue_stats),
    reads("queue-get-config SWITCH [PORT] [QUEUE]", "print queue settings", dumps::queue_config),

    reads("dump-flows SWITCH [FLOW]", "print rules", dumps::flows),
    reads("dump-aggregate SWITCH [FLOW]", "print the total counters of rules", dumps::aggregate),
    writes("add-flow SWITCH FLOW", "add a rule", |c, a| changes::flows(c, a, FlowCommand::Add)),
    writes("add-flows SWITCH FILE", "add, modify or delete the rules in FILE", changes::flow_file),
    writes("mod-flows SWITCH FLOW", "change the actions of rules", |c, a| changes::flows(c, a, FlowCommand::Modify)),
    writes("del-flows SWITCH [FLOW]", "delete rules", |c, a| changes::flows(c, a, FlowCommand::Delete)),
    writes("replace-flows SWITCH FILE", "make the rules equal to those in FILE", compare::replace),
    reads("diff-flows SOURCE SOURCE", "compare the rules of switches or files", compare::diff),
    writes("bundle SWITCH FILE", "apply flow, group and packet-out lines at once", changes::bundle_file),
    writes("packet-out SWITCH PACKET-OUT...", "run actions on a packet", changes::packet_out),

    reads("dump-groups SWITCH [GROUP]", "print groups", dumps::groups),
    reads("dump-group-stats SWITCH [GROUP]", "print group counters", dumps::group_stats),
    reads("dump-group-features SWITCH", "print what groups can do", |c, a| dumps::plain(c, a, Message::GroupFeaturesRequest)),
    writes("add-group SWITCH GROUP", "add a group", |c, a| changes::groups(c, a, GroupCommand::Add)),
    writes("add-groups SWITCH FILE", "add, modify or delete the groups in FILE", changes::group_file),
    writes("mod-group SWITCH GROUP", "replace a group", |c, a| changes::groups(c, a, GroupCommand::Modify)),
    writes("del-groups SWITCH [GROUP]", "delete groups", |c, a| changes::groups(c, a, GroupCommand::Delete)),
    writes("insert-buckets SWITCH [GROUP]", "add buckets to a group", |c, a| changes::groups(c, a, GroupCommand::InsertBucket)),
    writes("remove-buckets SWITCH [GROUP]", "remove buckets from a group", |c, a| changes::groups(c, a, GroupCommand::RemoveBucket)),

    reads("dump-meters SWITCH [METER]", "print meters", |c, a| dumps::meters(c, a, Message::MeterConfigRequest)),
    reads("dump-meter SWITCH [METER]", "the same", |c, a| dumps::meters(c, a, Message::MeterConfigRequest)),
    reads("meter-stats SWITCH [METER]", "print meter counters", |c, a| dumps::meters(c, a, Message::MeterStatsRequest)),
    reads("meter-features SWITCH", "print what meters can do", |c, a| dumps::meters(c, a, |_| Message::MeterFeaturesRequest)),
    writes("add-meter SWITCH METER", "add a meter", |c, a| changes::meter(c, a, MeterCommand::Add)),
    writes("mod-meter SWITCH METER", "replace a meter", |c, a| changes::meter(c, a, MeterCommand::Modify)),
    writes("del-meters SWITCH [METER]", "delete meters", |c, a| changes::meter(c, a, MeterCommand::Delete)),
    writes("del-meter SWITCH [METER]", "the same", |c, a| changes::meter(c, a, MeterCommand::Delete)),

    reads("monitor SWITCH [MISS-LEN] [invalid_ttl]", "print the switch's asynchronous messages", monitor::monitor),
    reads("snoop SWITCH", "print what the switch and its controller say", monitor::snoop),
    reads("probe TARGET", "check that TARGET answers", dumps::probe),
    reads("ping TARGET [BYTES]", "time ten echo requests", dumps::ping),

    reads("parse-flow FLOW", "print a rule as it would be sent", offline::parse_flow),
    reads("parse-flows FILE", "the same for each rule in FILE", offline::parse_flows),
    reads("parse-group GROUP", "print a group as it would be sent", offline::parse_group),
    reads("ofp-print HEX [VERBOSITY]", "print a message given in hexadecimal", offline::print_message),
    reads("ofp-parse FILE", "print the binary messages in FILE", offline::print_file),
    reads("print-error NAME", "print an error's number in each version", offline::print_error),
    reads("encode-error-reply NAME HEX", "print the error reply to a request", offline::encode_error),
    reads("encode-hello BITMAP", "print the hello that offers some versions", offline::encode_hello),
];

impl Command {
    fn name(&self) -> &'static str {
        self.usage.split(' ').next().unwrap_or_default()
    }

    fn check_count(&self, count: usize) -> Result {
        let name = self.name();
        let most = self.usage.split(' ').count() - 1;
        let least = most - self.usage.matches('[').count();
        if count < least {
            Err(format!("'{name}' command requires at least {least} arguments").into())
        } else if count > most && !self.usage.ends_with("...") {
            Err(format!("'{name}' command takes at most {most} arguments").into())
        } else {
            Ok(())
        }
    }
}

/// The command `name`, if it may run with `count` arguments.
pub fn find(name: &str, count: usize, read_only: bool) -> Result<&'static Command> {
    let command = (COMMANDS.iter().find(|command| command.name() == name))
        .ok_or_else(|| format!("unknown command '{name}'; use --help for help"))?;
    command.check_count(count)?;
    if command.writes && read_only {
        return Err(format!("'{name}' command does not work in read only mode").into());
    }
    Ok(command)
}

pub fn help() -> String {
    let lines =
        COMMANDS.iter().map(|command| format!("  {:41}{}\n", command.usage, command.summary));
    format!(
        "Commands (a FILE, FLOW or GROUP of - is standard input):\n{}",
        lines.collect::<String>()
    )
}
