//! Commands that need no switch.

use flow::text::{Hex, Names, parse_hex_bytes, parse_integer};
use openflow::text::{Parsed, Printer, hex_dump, parse_flow_mod, parse_group_mod};
use openflow::*;

use crate::context::Context;
use crate::{Result, changes, input};

pub fn parse_flow(context: &Context, arguments: &[String]) -> Result {
    let parsed = parse_flow_mod(&arguments[0], Some(FlowCommand::Add), Names::NONE)?;
    print_requests(context, vec![parsed.map(Message::FlowMod)])
}

pub fn parse_flows(context: &Context, arguments: &[String]) -> Result {
    let parse = |text: &str, names: &Names| {
        Ok(parse_flow_mod(text, Some(FlowCommand::Add), names)?.map(Message::FlowMod))
    };
    print_requests(context, input::parse_lines(context, None, &arguments[0], parse)?)
}

pub fn parse_group(context: &Context, arguments: &[String]) -> Result {
    let parsed = parse_group_mod(&arguments[0], Some(GroupCommand::Add), Names::NONE)?;
    print_requests(context, vec![parsed.map(Message::GroupMod)])
}

fn print_requests(context: &Context, requests: Vec<Parsed<Message>>) -> Result {
    let usable = changes::common_formats(&requests);
    runtime::print(&format!("usable protocols: {usable}\n"));
    let chosen = (usable & context.formats).first();
    let protocol = chosen.protocol().ok_or("no usable protocol")?;
    let is_group = matches!(requests.first(), Some(Parsed { request: Message::GroupMod(_), .. }));
    runtime::print(&match is_group {
        true => format!("chosen version: {}\n", protocol.version),
        false => format!("chosen protocol: {chosen}\n"),
    });
    for Parsed { request, .. } in requests {
        let bytes = request.to_bytes(protocol, context.next_xid())?;
        runtime::print(&context.offline_printer(0).message(&bytes));
    }
    Ok(())
}

pub fn print_pairs(_: &Context, arguments: &[String]) -> Result {
    let pair = |(key, value): (&str, &str)| {
        if value.is_empty() { key.into() } else { format!("{key}={value}") }
    };
    for text in arguments {
        runtime::print(&(flow::text::pairs(text).map(pair).collect::<Vec<_>>().join(", ") + "\n"));
    }
    Ok(())
}

fn hex_argument(text: &str) -> Result<Vec<u8>> {
    let text = if text == "-" {
        String::from_utf8_lossy(&input::read(text)?).into()
    } else {
        text.to_owned()
    };
    parse_hex_bytes(&text).ok_or("trailing garbage following hex bytes".into())
}

pub fn print_message(context: &Context, arguments: &[String]) -> Result {
    let verbosity = arguments.get(1).map_or(Ok(2), |text| text.parse())?;
    let printer = Printer { verbosity, ..context.offline_printer(0) };
    let read = if context.options.raw { input::read } else { hex_argument };
    runtime::print(&printer.message(&read(&arguments[0])?));
    Ok(())
}

pub fn print_file(context: &Context, arguments: &[String]) -> Result {
    let (path, bytes) = (&arguments[0], input::read(&arguments[0])?);
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        let message = first_message(rest)
            .map_err(|_| format!("{path}: message is too short for OpenFlow"))?
            .ok_or(format!("{path}: unexpected end of file mid-message"))?;
        runtime::print(&context.offline_printer(2).message(message));
        rest = &rest[message.len()..];
    }
    Ok(())
}

fn error_named(name: &str) -> Result<Error> {
    let error = Error::ALL.iter().copied().find(|error| error.name() == name);
    error.ok_or(format!("unknown error \"{name}\"").into())
}

pub fn print_error(_: &Context, arguments: &[String]) -> Result {
    let error = error_named(&arguments[0])?;
    for version in Version::ALL {
        if let Some(ErrorNumber { vendor, kind, code }) = error.number(version) {
            let (minor, vendor) = (version.minor(), Hex(vendor));
            runtime::print(&format!(
                "OpenFlow 1.{minor}: vendor {vendor}, type {kind}, code {code}\n"
            ));
        }
    }
    Ok(())
}

pub fn encode_error(_: &Context, arguments: &[String]) -> Result {
    let (error, request) = (error_named(&arguments[0])?, hex_argument(&arguments[1])?);
    let header = Header::parse(&request).filter(|header| header.len == request.len());
    let header = header.ok_or("Request size inconsistent")?;
    let version = Version::from_wire(header.version).ok_or("Request has an unknown version")?;
    if error.number(version).is_none() {
        tracing::error!(target: "ofp_errors", "cannot encode {error} for OpenFlow 1.{}", version.minor());
    }
    let reply = Message::Error(ErrorMessage::new(error, version, &request));
    runtime::print(&hex_dump(&reply.to_bytes(Protocol::new(version), header.xid)?, false));
    Ok(())
}

pub fn encode_hello(context: &Context, arguments: &[String]) -> Result {
    let versions = Versions(parse_integer(&arguments[0]).ok_or("invalid version bitmap")?);
    let newest = versions.iter().next_back().ok_or("the bitmap has no known version")?;
    let hello = Message::Hello(Hello { versions, ..Hello::default() });
    let bytes = hello.to_bytes(Protocol::new(newest), context.next_xid())?;
    runtime::print(&(hex_dump(&bytes, false) + &context.offline_printer(0).message(&bytes)));
    Ok(())
}
