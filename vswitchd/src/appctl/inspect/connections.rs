//! `inspect/connections`.

use conntrack::Tuple;
use inspect::connections::{Connection, Connections, ConnectionsQuery, Direction};

use super::Inspector;

pub async fn list(inspector: Inspector, query: ConnectionsQuery) -> Result<Connections, String> {
    let page = inspect::page(query.offset, query.limit)?;
    let _turn = inspector.turn.acquire().await;
    let (zone, now) = (query.zone, inspector.switch.borrow().clock().now());
    let visit = move |found: &mut Connections, it: &conntrack::Connection| {
        let ways = [direction(&it.original), direction(&it.reply())];
        let has_address = |ip| ways.iter().any(|way| way.source == ip || way.destination == ip);
        let has_port = |port| ways.iter().any(|way| way.ports.is_some_and(|it| it.contains(&port)));
        if !(query.address.is_none_or(has_address) && query.port.is_none_or(has_port)) {
            return;
        }
        if page.contains(&found.total) {
            let [original, reply] = ways;
            found.connections.push(Connection {
                protocol: it.original.protocol,
                zone: it.original.zone,
                original,
                reply,
                state: it.tcp_states().map(|[.., whole]| whole.to_owned()),
                mark: it.mark,
                timeout: it.time_left(now) / 1000,
            });
        }
        found.total += 1;
    };
    let found = switch::connections::fold(&inspector.switch.borrow(), zone, visit);
    Ok(found.await)
}

fn direction(tuple: &Tuple) -> Direction {
    Direction {
        source: tuple.ip(tuple.source),
        destination: tuple.ip(tuple.destination),
        ports: tuple.has_ports().then_some([tuple.source_port, tuple.destination_port]),
    }
}
