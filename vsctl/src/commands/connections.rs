//! Commands about controllers, managers and their TLS settings.

use std::path::Path;

use ovsdb::Datum;
use transport::Target;

use crate::command::{Command, Context, Spec};
use crate::store::{Id, Store};
use crate::syntax::number;
use crate::{Result, bail};

pub const COMMANDS: &[Spec] = &[
    Spec::new("get-controller BRIDGE", "print a bridge's controllers", get_controllers),
    Spec::new("del-controller BRIDGE", "remove a bridge's controllers", set_controllers),
    Spec::new(
        "[--inactivity-probe=MSECS] set-controller BRIDGE TARGET...",
        "replace a bridge's controllers",
        set_controllers,
    ),
    Spec::new(
        "get-fail-mode BRIDGE",
        "print what a bridge does without a controller",
        get_fail_mode,
    ),
    Spec::new("del-fail-mode BRIDGE", "return to the default, standalone", set_fail_mode),
    Spec::new(
        "set-fail-mode BRIDGE standalone|secure",
        "without a controller, be a learning switch or only follow flows",
        set_fail_mode,
    ),
    Spec::new("get-manager", "print the managers", |context, _| {
        print_targets(context, context.root, "manager_options")
    }),
    Spec::new("del-manager", "remove the managers", set_managers),
    Spec::new(
        "[--inactivity-probe=MSECS] set-manager TARGET...",
        "replace the managers",
        set_managers,
    ),
    Spec::new("get-ssl", "print the TLS settings", get_ssl),
    Spec::new("del-ssl", "remove the TLS settings", |context, _| {
        context.store.delete_children(context.root, "ssl")
    }),
    Spec::new(
        "[--bootstrap] set-ssl PRIVATE-KEY CERTIFICATE CA-CERT",
        "name the PEM files for ssl: and pssl: targets",
        set_ssl,
    ),
];

fn print_targets(context: &mut Context, owner: Id, column: &str) -> Result<()> {
    let rows = context.store.children(owner, column, &["target"])?;
    let targets =
        rows.into_iter().map(|row| context.store.string(row, "target")).collect::<Result<_>>()?;
    context.print_sorted(targets);
    Ok(())
}

/// Makes a row of `table` for each target.
fn insert_targets(
    store: &mut Store,
    table: &str,
    targets: &[String],
    command: &Command,
) -> Result<Datum> {
    let probe = command.value("--inactivity-probe").map(number::<i64>).transpose()?;
    let mut rows = Vec::new();
    for target in targets {
        if Target::parse(target, 0, Path::new("")).is_err() {
            tracing::warn!("target type \"{target}\" is possibly erroneous");
        }
        rows.push(
            store
                .insert(
                    table,
                    &[("target", target.as_str().into()), ("inactivity_probe", probe.into())],
                )?
                .uuid,
        );
    }
    Ok(Datum::set(rows))
}

fn get_controllers(context: &mut Context, command: &Command) -> Result<()> {
    let bridge = context.store.bridge(command.last_arg())?;
    print_targets(context, bridge.row, "controller")
}

fn set_controllers(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let bridge = store.bridge_row(&command.args[0])?;
    store.delete_children(bridge, "controller")?;
    let controllers = insert_targets(store, "Controller", &command.args[1..], command)?;
    store.set(bridge, "controller", controllers)
}

fn set_managers(Context { store, root, .. }: &mut Context, command: &Command) -> Result<()> {
    store.delete_children(*root, "manager_options")?;
    let managers = insert_targets(store, "Manager", command.args, command)?;
    store.set(*root, "manager_options", managers)
}

fn get_fail_mode(context: &mut Context, command: &Command) -> Result<()> {
    let bridge = context.store.bridge(command.last_arg())?;
    context.store.get(bridge.row, "fail_mode")?.keys().for_each(|mode| context.print(mode));
    Ok(())
}

fn set_fail_mode(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let bridge = store.bridge_row(&command.args[0])?;
    match command.args.get(1).map(String::as_str) {
        mode @ (None | Some("standalone" | "secure")) => store.set(bridge, "fail_mode", mode),
        Some(_) => bail!("fail-mode must be \"standalone\" or \"secure\""),
    }
}

const SSL_COLUMNS: [&str; 4] = ["private_key", "certificate", "ca_cert", "bootstrap_ca_cert"];

fn get_ssl(context: &mut Context, _: &Command) -> Result<()> {
    for ssl in context.store.children(context.root, "ssl", &SSL_COLUMNS)? {
        for (label, column) in ["Private key", "Certificate", "CA Certificate", "Bootstrap"]
            .into_iter()
            .zip(SSL_COLUMNS)
        {
            let value = context.store.string(ssl, column)?;
            context.print(format_args!("{label}: {value}"));
        }
    }
    Ok(())
}

fn set_ssl(Context { store, root, .. }: &mut Context, command: &Command) -> Result<()> {
    store.delete_children(*root, "ssl")?;
    let values = command
        .args
        .iter()
        .map(|path| path.as_str().into())
        .chain([command.has("--bootstrap").into()]);
    let ssl = store.insert("SSL", &Vec::from_iter(SSL_COLUMNS.into_iter().zip(values)))?;
    store.set(*root, "ssl", ssl.uuid)
}
