//! What the server reads of its own database: the managers and their TLS files.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use transport::{Target, TlsFiles};

use crate::change::Change;
use crate::database::Database;
use crate::error::{Result, refuse};
use crate::row::Row;
use crate::schema::{ROOT, Schema, vswitch};

/// The columns that the server reads, by table.
const SETTINGS: [(&str, &[&str]); 3] = [
    (ROOT, &["manager_options", "ssl"]),
    ("Manager", &["target", "max_backoff", "inactivity_probe", "other_config"]),
    ("SSL", &["private_key", "certificate", "ca_cert", "bootstrap_ca_cert"]),
];

pub fn are_affected_by(change: &Change) -> bool {
    let table = &change.row().table().name;
    SETTINGS
        .iter()
        .any(|(name, columns)| name == table && columns.iter().any(|column| change.changed(column)))
}

/// Refuses a schema in which the columns that the server uses are missing or different.
pub fn check_schema(schema: &Schema) -> Result<()> {
    for (table, columns) in
        SETTINGS.into_iter().chain([("Manager", &["is_connected", "status"][..])])
    {
        for name in columns {
            let [theirs, ours] =
                [schema, vswitch()].map(|schema| Some(&schema.table(table)?.column(name)?.ty));
            if theirs != ours {
                return refuse!(
                    Constraint,
                    "the schema lacks the standard column {name} of table {table}"
                );
            }
        }
    }
    Ok(())
}

/// What the `SSL` table says.
pub fn tls_files(database: &Database) -> TlsFiles {
    let Some(ssl) = database.rows("SSL").next() else { return TlsFiles::default() };
    let path = |column| Some(ssl.str(column)).filter(|path| !path.is_empty()).map(PathBuf::from);
    TlsFiles {
        private_key: path("private_key"),
        certificate: path("certificate"),
        ca_cert: path("ca_cert"),
        bootstrap_ca_cert: ssl.bool("bootstrap_ca_cert"),
        peer_ca_cert: None,
    }
}

pub fn manager_rows(database: &Database) -> Vec<Arc<Row>> {
    database
        .root()
        .into_iter()
        .flat_map(|root| database.children(root, "manager_options"))
        .cloned()
        .collect()
}

pub fn millis(row: &Row, column: &str, default: Duration) -> Duration {
    let millis = row.opt_int(column).and_then(|millis| millis.try_into().ok());
    millis.map_or(default, Duration::from_millis)
}

pub fn dscp(row: &Row) -> Option<u8> {
    row.map_str("other_config", "dscp")?.parse().ok().filter(|dscp| *dscp <= Target::MAX_DSCP)
}

/// The settings in a Manager row that the server does not act on.
pub fn without_effect(row: &Row) -> Option<String> {
    let negative = row.opt_int("inactivity_probe").filter(|millis| *millis < 0);
    let negative = negative.map(|_| "inactivity_probe".to_owned());
    let keys = row.pairs("other_config").filter(|(key, _)| *key != "dscp" || dscp(row).is_none());
    let keys = keys.map(|(key, _)| format!("other_config:{key}"));
    Some(negative.into_iter().chain(keys).collect::<Vec<_>>().join(" "))
        .filter(|list| !list.is_empty())
}
