//! Commands that check and time a connection with echo requests.

use std::time::Instant;

use openflow::*;

use crate::Result;
use crate::context::Context;
use crate::session::{Session, decode, xid_of};

pub fn probe(context: &Context, arguments: &[String]) -> Result {
    echo(&mut Session::open(context, &arguments[0])?, Vec::new()).map(drop)
}

/// Returns the xid of the exchange.
fn echo(session: &mut Session, payload: Vec<u8>) -> Result<u32> {
    let reply = session.request(Message::EchoRequest(payload.clone()))?.concat();
    if decode(&reply) != Ok(Message::EchoReply(payload)) {
        return Err("reply does not match request".into());
    }
    Ok(xid_of(&reply))
}

fn payload_len(text: &str) -> Result<usize> {
    const MAX_PAYLOAD: usize = MAX_MESSAGE - HEADER_LEN;
    let len = text.parse().ok().filter(|len| *len <= MAX_PAYLOAD);
    Ok(len.ok_or(format!("payload must be between 0 and {MAX_PAYLOAD} bytes"))?)
}

pub fn benchmark(context: &Context, arguments: &[String]) -> Result {
    let (len, count) = (payload_len(&arguments[1])?, &arguments[2]);
    let count: u32 = count.parse().map_err(|_| format!("{count}: invalid count"))?;
    let (size, mut session) = (len + HEADER_LEN, Session::open(context, &arguments[0])?);
    let total = size as u64 * u64::from(count);
    runtime::print(&format!(
        "Sending {count} packets * {size} bytes (with header) = {total} bytes total\n"
    ));
    let start = Instant::now();
    (0..count).try_for_each(|_| echo(&mut session, vec![0; len]).map(drop))?;
    let seconds = start.elapsed().as_secs_f64();
    let (millis, packets, bytes) =
        (1000.0 * seconds, f64::from(count) / seconds, total as f64 / seconds);
    runtime::print(&format!(
        "Finished in {millis:.1} ms ({packets:.0} packets/s) ({bytes:.0} bytes/s)\n"
    ));
    Ok(())
}

pub fn ping(context: &Context, arguments: &[String]) -> Result {
    let len = payload_len(arguments.get(1).map_or("64", String::as_str))?;
    let mut session = Session::open(context, &arguments[0])?;
    for _ in 0..10 {
        let start = Instant::now();
        let xid = echo(&mut session, (0..len).map(|at| at as u8).collect())?;
        let millis = 1000.0 * start.elapsed().as_secs_f64();
        runtime::print(&format!(
            "{len} bytes from {}: xid={xid:08x} time={millis:.1} ms\n",
            arguments[0]
        ));
    }
    Ok(())
}
