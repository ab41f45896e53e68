//! `ovs/route/*`: the switch's own routes, and the host's.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use flow::text::parse_integer;
use netdev::host;
use runtime::unixctl::Reply;
use serde_json::{Value, json};
use switch::{SharedSwitch, Switch, off_thread, read_addresses};
use tunnel::{Prefix, Route, Routes, table};

use crate::appctl::registry::{Answer, Registry};

const STANDARD_TABLES: [u32; 3] = [table::LOCAL, table::MAIN, table::DEFAULT];

pub(super) fn register(registry: &Registry) {
    let usage = "ip/plen dev [gw] [pkt_mark=mark] [src=src_ip] [table=id]";
    registry.add_async("ovs/route/add", usage, 2..=6, async |switch, args| {
        // The port may have got its address just now.
        read_addresses(&switch).await;
        add(&mut switch.borrow_mut(), &args)
    });
    registry.add("ovs/route/del", "ip/plen [pkt_mark=mark] [table=id]", 1..=3, delete);
    registry.add_async("ovs/route/lookup", "ip_addr [pkt_mark=mark] [src=src_ip]", 1..=3, look_up);
    registry.add_async("ovs/route/show", "[table=all|id]", 0..=1, show);
    super::route_rules::register(registry);
}

/// Takes a number, or the name of a standard table.
pub(super) fn parse_table(text: &str) -> Result<u32, String> {
    let named = table::NAMES.iter().find(|(name, _)| *name == text).map(|(_, id)| *id);
    named.or_else(|| parse_integer(text)).ok_or_else(|| "Invalid table format".to_owned())
}

/// The words that follow a command's addresses.
struct Options {
    gateway: Option<IpAddr>,
    mark: u32,
    source: Option<IpAddr>,
    table: u32,
}

impl Options {
    /// `allowed` has the keys that the command takes, and `""` for a gateway.
    fn parse(words: &[String], allowed: &[&str], destination: IpAddr) -> Result<Self, String> {
        let mut options = Self { gateway: None, mark: 0, source: None, table: table::MAIN };
        let address = |text: &str, error: &str| {
            let address =
                text.parse().ok().filter(|it: &IpAddr| it.is_ipv4() == destination.is_ipv4());
            address.map(Some).ok_or(error.to_owned())
        };
        for word in words {
            match word.split_once('=').unwrap_or(("", word)) {
                (key, _) if !allowed.contains(&key) => {
                    return Err(format!("{word}: invalid argument"));
                }
                ("pkt_mark", text) => {
                    options.mark = parse_integer(text).ok_or("Invalid pkt_mark")?
                }
                ("src", text) => options.source = address(text, "Invalid src")?,
                ("table", text) => options.table = parse_table(text)?,
                (_, text) if options.gateway.is_none() => {
                    options.gateway = address(text, "Invalid pkt_mark or gateway")?;
                }
                _ => return Err("Invalid pkt_mark or gateway".to_owned()),
            }
        }
        Ok(options)
    }
}

fn prefix(word: &str) -> Result<Prefix, String> {
    word.parse().map_err(|()| "Invalid parameters".to_owned())
}

fn add(switch: &mut Switch, args: &[String]) -> Answer {
    let (prefix, device) = (prefix(&args[0])?, args[1].as_str());
    let Options { gateway, mark, source, table } =
        Options::parse(&args[2..], &["", "pkt_mark", "src", "table"], prefix.address)?;
    let underlay = switch.underlay().view();
    let local = underlay.locals.values().find(|local| *local.name == *device);
    let source = local.and_then(|local| match source {
        Some(source) => local.has(source).then_some(source),
        None => local.facing(gateway.unwrap_or(prefix.address)),
    });
    let route =
        source.map(|source| Route { table, prefix, mark, device: device.into(), gateway, source });
    let insert = |routes: &mut Routes| route.is_some_and(|route| routes.insert(route));
    switch.try_edit_underlay(|it| it.edit_routes(insert).ok_or("Error while inserting route."))?;
    Ok("OK".to_owned())
}

fn delete(switch: &mut Switch, args: &[String]) -> Answer {
    let prefix = prefix(&args[0])?;
    let Options { mark, table, .. } =
        Options::parse(&args[1..], &["pkt_mark", "table"], prefix.address)?;
    switch.try_edit_underlay(|it| {
        it.edit_routes(|all| all.remove(table, prefix, mark)).ok_or("Not found")
    })?;
    Ok("OK".to_owned())
}

async fn look_up(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let address = prefix(&args[0])?.address;
    let Options { mark, source, .. } = Options::parse(&args[1..], &["pkt_mark", "src"], address)?;
    let underlay = Arc::clone(switch.borrow().underlay().view());
    let ask_host = move || {
        let route = host::host_route(address, source, mark)?;
        Some((route.source, route.gateway, host::device_name(route.ifindex)?))
    };
    let is_own =
        source.is_none_or(|source| underlay.locals.values().any(|local| local.has(source)));
    let found = match underlay.own_route(address, source, mark).filter(|_| is_own) {
        Some((_, route)) => {
            Some((source.unwrap_or(route.source), route.gateway, route.device.to_string()))
        }
        None if underlay.settings.follows_host => off_thread(ask_host).await,
        None => None,
    };
    let (source, gateway, device) = found.ok_or("Not found")?;
    let gateway = gateway.map_or("::".to_owned(), |ip| ip.to_string());
    Ok(format!("src {source}\ngateway {gateway}\ndev {device}\n"))
}

struct Listed {
    route: Route,
    is_user: bool,
    is_local: bool,
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Result<Reply, String> {
    let (tables, heading) = match args.first().map(|word| word.strip_prefix("table=")) {
        None => (STANDARD_TABLES.map(Some).to_vec(), "Route Table:\n".to_owned()),
        Some(Some("all")) => (vec![None], String::new()),
        Some(text) => match parse_table(text.unwrap_or_default())? {
            id if STANDARD_TABLES.contains(&id) => (vec![Some(id)], "Route Table:\n".to_owned()),
            id => (vec![Some(id)], format!("Route Table #{id}:\n")),
        },
    };
    let underlay = Arc::clone(switch.borrow().underlay().view());
    let own = underlay.routes.iter().map(|it| Listed {
        route: it.clone(),
        is_user: true,
        is_local: false,
    });
    let connected = underlay.connected_routes().map(|(_, route)| Listed {
        route,
        is_user: false,
        is_local: true,
    });
    let is_wanted = |it: &Listed| tables.iter().any(|id| id.is_none_or(|id| id == it.route.table));
    let mut all = Vec::from_iter(own.chain(connected).filter(is_wanted));
    let follows_host = underlay.settings.follows_host;
    off_thread(move || {
        for table in tables.iter().filter(|_| follows_host) {
            let routes = host::list_routes(*table)
                .map_err(|error| format!("cannot read the host's routes ({error})"))?;
            all.extend(routes.into_iter().map(|(route, is_local)| Listed {
                route,
                is_user: false,
                is_local,
            }));
        }
        if let ([Some(id)], []) = (&tables[..], &all[..])
            && !STANDARD_TABLES.contains(id)
        {
            return Err(format!("Table '{}' not found", args[0]));
        }
        all.sort_by_key(|it| Reverse((it.is_user, it.is_local, it.route.prefix.len)));
        let lines: String = all.iter().map(|it| it.line(tables == [None])).collect();
        Ok(Reply { text: heading + &lines, json: Some(all.iter().map(Listed::to_json).collect()) })
    })
    .await
}

impl Listed {
    fn line(&self, names_table: bool) -> String {
        let Route { table, prefix, mark, device, gateway, source } = &self.route;
        let origin = if self.is_user { "User" } else { "Cached" };
        let mark = if *mark == 0 { String::new() } else { format!(" MARK {mark}") };
        let gateway = gateway.map(|gateway| format!(" GW {gateway}")).unwrap_or_default();
        let local = if self.is_local { " local" } else { "" };
        let table =
            (names_table && !STANDARD_TABLES.contains(table)).then(|| format!(" table {table}"));
        let table = table.unwrap_or_default();
        format!("{origin}: {prefix}{mark} dev {device}{gateway} SRC {source}{local}{table}\n")
    }

    fn to_json(&self) -> Value {
        let Route { table, prefix, mark, device, gateway, source } = &self.route;
        let mut route = json!({
            "dst": prefix.address,
            "local": self.is_local && *prefix == Prefix::host(prefix.address),
            "nexthops": [{"dev": **device}],
            "prefix": prefix.len,
            "prefsrc": source,
            "table": table,
            "user": self.is_user,
        });
        if let Some(gateway) = gateway {
            route["nexthops"][0]["gateway"] = json!(gateway);
        }
        if *mark != 0 {
            route["mark"] = json!(mark);
        }
        route
    }
}
