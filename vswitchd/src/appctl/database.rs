//! `ovsdb-server/*`: the commands of the daemon's own database server.

use ovsdb::{Handle, Order};
use runtime::unixctl::Commands;

type Parse = fn(&[String]) -> Order;

/// Each with its usage, which has a word for each argument and brackets if that may be left out.
const COMMANDS: [(&str, &str, Parse); 7] = [
    ("ovsdb-server/compact", "[DB]", |args| Order::Compact(args.first().cloned())),
    ("ovsdb-server/list-dbs", "", |_| Order::ListDatabases),
    ("ovsdb-server/get-db-storage-status", "DB", |args| Order::Status(args[0].clone())),
    ("ovsdb-server/reconnect", "", |_| Order::Reconnect),
    ("ovsdb-server/list-remotes", "", |_| Order::ListRemotes),
    ("ovsdb-server/add-remote", "REMOTE", |args| Order::AddRemote(args[0].clone())),
    ("ovsdb-server/remove-remote", "REMOTE", |args| Order::RemoveRemote(args[0].clone())),
];

fn add(
    commands: &Commands,
    server: &Handle,
    (name, usage, parse): (&'static str, &'static str, Parse),
) {
    let (server, most) = (server.clone(), usage.split_whitespace().count());
    commands.add_async(name, usage, most - usage.matches('[').count()..=most, move |args| {
        let server = server.clone();
        async move { server.order(parse(&args)).await }
    });
}

pub(super) fn register(commands: &Commands, server: &Handle) {
    COMMANDS.into_iter().for_each(|command| add(commands, server, command));
    commands.add("ovsdb-server/sync-status", "", 0..=0, |_| Ok("state: active\n"));
    // The allocator gives free memory back all the time.
    commands.add("ovsdb-server/memory-trim-on-compaction", "on|off", 1..=1, |args| {
        matches!(args[0].as_str(), "on" | "off").then_some(()).ok_or("invalid argument".to_owned())
    });
}

/// What `appctl -t ovsdb-server` reaches.
pub fn server_commands(server: &Handle) -> Commands {
    let commands = Commands::default();
    register(&commands, server);
    add(&commands, server, ("memory/show", "", |_| Order::Memory));
    commands.add("version", "", 0..=0, |_| Ok(runtime::version_of(crate::SERVER_NAME)));
    commands.add("exit", "", 0..=0, |_| {
        Err::<(), _>(
            "the database server is part of the switch; `appctl exit` ends both".to_owned(),
        )
    });
    commands
}
