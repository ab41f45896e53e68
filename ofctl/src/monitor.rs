//! `monitor` and `snoop`: asking a switch for the messages to watch.

use openflow::text::{Parsed, parse_monitor_request};
use openflow::{Formats, Message, MonitorRequest, PacketInFormat, Version};
use runtime::daemon::Daemon;

use crate::context::Context;
use crate::session::{Session, xid_of};
use crate::watcher::{AutoReplies, watch};
use crate::{Result, settings};

pub fn monitor(context: &Context, arguments: &[String]) -> Result {
    let daemon = Daemon::start(&context.options.daemon, "ovs-ofctl")?;
    let printer = context.printer(&arguments[0], 2)?;
    let mut session = Session::open(context, &arguments[0])?;
    let (mut auto_replies, mut watches) =
        (AutoReplies { answers_echoes: true, resumes: false }, Vec::new());
    for argument in &arguments[1..] {
        match argument.strip_prefix("watch:") {
            Some(text) => watches
                .push(context.parse(&arguments[0], |names| parse_monitor_request(text, names))?),
            None if argument == "resume" => {
                auto_replies.resumes = true;
                // Only a connection with a miss length hears of paused packets.
                configure(&mut session, &u16::MAX.to_string())?;
            }
            None => configure(&mut session, argument)?,
        }
    }
    choose_packet_in_format(context, &mut session)?;
    for (id, Parsed { request, formats }) in (0..).zip(watches) {
        let allowed = Formats::of_version(session.protocol.version);
        if !formats.intersects(allowed) {
            return Err(format!("none of the usable flow formats ({formats}) is among the allowed flow formats ({allowed})").into());
        }
        let request =
            session.encode(Message::MonitorRequest(vec![MonitorRequest { id, ..request }]))?;
        let received = session
            .exchange(&request, |reply| reply.header.xid == xid_of(&request) && !reply.more)?;
        received.iter().for_each(|message| runtime::print(&printer.message(message)));
    }
    watch(context, daemon, session, printer, auto_replies)
}

fn configure(session: &mut Session, argument: &str) -> Result {
    let mut config = settings::fetch_config(session)?;
    match (argument, argument.parse()) {
        (_, Ok(len)) => config.miss_send_len = len,
        ("invalid_ttl", _) if session.protocol.version < Version::V13 => {
            config.invalid_ttl_to_controller = true;
        }
        ("invalid_ttl", _) => return subscribe_to_invalid_ttl(session),
        _ => return Err(format!("{argument}: unsupported \"monitor\" argument").into()),
    }
    session.command(Message::SetConfig(config))
}

fn subscribe_to_invalid_ttl(session: &mut Session) -> Result {
    let [Message::GetAsyncReply(mut config)] = session.query(Message::GetAsyncRequest)?[..] else {
        return Err(session.broken("bad reply to subscription request"));
    };
    *config.primary[openflow::AsyncKind::PacketIn as usize].get_or_insert(0) |=
        1 << flow::PacketInReason::InvalidTtl as u8;
    session.command(Message::SetAsync(config))
}

pub fn snoop(context: &Context, arguments: &[String]) -> Result {
    let daemon = Daemon::start(&context.options.daemon, "ovs-ofctl")?;
    let printer = context.printer(&arguments[0], 2)?;
    watch(
        context,
        daemon,
        Session::open_socket(context, &arguments[0], "snoop")?,
        printer,
        AutoReplies::default(),
    )
}

fn choose_packet_in_format(context: &Context, session: &mut Session) -> Result {
    if let Some(name) = &context.options.packet_in_format {
        let format = match name.as_str() {
            "openflow10" => Some(PacketInFormat::Standard),
            "nxm" => Some(PacketInFormat::Nxt),
            _ => PacketInFormat::from_name(name),
        };
        let format = format.ok_or(format!("unknown packet-in format `{name}'"))?;
        return session.command(Message::SetPacketInFormat(format));
    }
    if !session.try_command(Message::SetPacketInFormat(PacketInFormat::Nxt2))? {
        session.try_command(Message::SetPacketInFormat(PacketInFormat::Nxt))?;
    }
    Ok(())
}
