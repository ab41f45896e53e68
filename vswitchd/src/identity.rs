//! Says in the root row of the daemon's own database what runs here, as `ovs-ctl` does for Open vSwitch.

use std::path::Path;
use std::{fs, io};

use ovsdb::Handle;
use runtime::dirs;
use serde_json::{Value, json};
use transport::describe;
use transport::jsonrpc::Connection;

/// The value of `--system-id` that asks for one to be made once, and kept.
const RANDOM: &str = "random";

/// The first line of a file in the configuration folder, if it has one.
fn setting(file: &Path) -> Option<String> {
    let bytes = fs::read(file).ok()?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    text.lines().map(str::trim).find(|line| !line.is_empty()).map(str::to_owned)
}

/// The value of `key` in the text of os-release(5).
fn from_release(release: &str, key: &str) -> Option<String> {
    let value = release.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))?;
    Some(value.trim().trim_matches(['"', '\'']).to_owned())
}

fn versions(folder: &Path, schema_version: &Value) -> Value {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let system = |file, key| {
        let known = setting(&folder.join(file)).or_else(|| from_release(&release, key));
        known.unwrap_or_else(|| "unknown".to_owned())
    };
    json!({
        "ovs_version": runtime::OVS_VERSION,
        "db_version": schema_version,
        "system_type": system("system-type.conf", "ID"),
        "system_version": system("system-version.conf", "VERSION_ID"),
    })
}

/// The changes to `external_ids`. A name that is there stays unless `option` gives another, since OVN and
/// OpenStack know the host by it.
fn names(option: Option<&str>, stored: Option<String>) -> Vec<Value> {
    let given = option.filter(|id| *id != RANDOM).map(str::to_owned);
    let replaced = Vec::from_iter(given.iter().map(|_| "system-id").chain(["rundir"]));
    let made = || option.map(|_| uuid::Uuid::new_v4().to_string());
    let Some(id) = given.or(stored).or_else(made) else { return Vec::new() };
    let pairs = json!([["system-id", id], ["rundir", dirs::run().to_string_lossy()]]);
    vec![
        json!(["external_ids", "delete", ["set", replaced]]),
        json!(["external_ids", "insert", ["map", pairs]]),
    ]
}

async fn write(server: &Handle, system_id: Option<&str>) -> io::Result<()> {
    let folder = dirs::sysconf().join("openvswitch");
    let (id_file, table) = (folder.join("system-id.conf"), "Open_vSwitch");
    let mut connection = Connection::new(server.connect().await?);
    let schema = connection.call("get_schema", vec![table.into()]).await?.unwrap_or_default();
    let (row, stored) = (versions(&folder, &schema["version"]), setting(&id_file));
    let mutations = names(system_id, stored.clone());
    let operations = vec![
        table.into(),
        json!({"op": "update", "table": table, "where": [], "row": row}),
        json!({"op": "mutate", "table": table, "where": [], "mutations": mutations}),
        json!({"op": "select", "table": table, "where": [], "columns": ["external_ids"]}),
    ];
    let results = connection.call("transact", operations).await?.unwrap_or_else(|it| json!([it]));
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    if let Some(failed) = list(&results).iter().find(|result| result.get("error").is_some()) {
        return Err(io::Error::other(failed["details"].as_str().unwrap_or_default().to_owned()));
    }
    let ids = list(&results[2]["rows"][0]["external_ids"][1]);
    let id = ids.iter().find(|pair| pair[0] == "system-id").and_then(|pair| pair[1].as_str());
    match id.filter(|_| system_id == Some(RANDOM) && stored.is_none()) {
        Some(id) => {
            dirs::create_for(&id_file).and_then(|()| fs::write(&id_file, format!("{id}\n")))
        }
        None => Ok(()),
    }
}

/// A failure is only logged, since the switch works without these.
pub async fn record(server: &Handle, system_id: Option<&str>) {
    if let Err(error) = write(server, system_id).await {
        tracing::warn!("cannot record the versions and the system-id: {}", describe(&error));
    }
}
