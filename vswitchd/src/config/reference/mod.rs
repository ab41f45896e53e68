//! Keeps `docs/settings.md` true. Run with `UPDATE_DOCS=1` to rewrite it.
//!
//! The page comes from running the daemon's own readers over databases in which everything is set,
//! and listening to what they ask for. A column that nothing reads, and that is not listed in
//! `elsewhere`, fails the test.

mod elsewhere;
mod samples;

use std::collections::BTreeMap;
use std::path::Path;

use datapath::Settings;
use ovsdb::audit::{self, Reading};
use ovsdb::{Database, schema};

use super::declared::{DECLARED, State, setting};
use super::*;
use crate::options::Dummies;

const HEAD: &str = "\
# Settings

Every column of the database, and every key that ovs-vswitchd.conf.db(5) describes or Turnout adds.

| State | Meaning |
| --- | --- |
| Works | It means what that manual page says. [Compatibility](compatibility.md) lists the differences |
| Not needed | Turnout does as well without it. If it is set, that is noted |
| Refused | Turnout lacks the feature. If it is set, that is noted, and the rest carries on |
| Reported | The switch writes it |
| For others | It is for other programs, and the switch only stores it |

Notes go to the log and to a `status` column, as [the daemon's page](daemon.md#settings) shows. A key that
is not listed here is noted as not supported.

This page is generated from what the daemon's code reads and declares: `UPDATE_DOCS=1 cargo test -p vswitchd`
rewrites it.
";

type Entries = BTreeMap<Reading, (State, String)>;

fn read_everything(database: &Database) {
    let root = database.root().unwrap();
    SwitchConfig::read(root, &Settings::default());
    in_band_managers(root, database);
    timeout_policies(database, &mut Notes::default());
    zone_limits(database, &mut Notes::default());
    ovsdb::tls_files(database);
    for bridge in database.rows("Bridge") {
        BridgeConfig::read(bridge, database, Dummies::Off, Path::new("/run")).unwrap();
    }
    for interface in database.rows("Interface") {
        InterfaceConfig::read(interface.str("name"), database, Dummies::Off).unwrap();
    }
}

fn entries() -> Entries {
    let databases: Vec<_> = samples::databases().collect();
    let read = audit::readings(|| databases.iter().for_each(read_everything));
    let mut entries: Entries =
        read.iter().map(|setting| (setting.clone(), (State::Works, String::new()))).collect();
    for (setting, state, remark) in DECLARED.take() {
        // What follows the values is for the note about a bad one.
        let values = remark.split_once("; ").filter(|_| state == State::Works);
        let remark = values.map_or(&*remark, |(values, _)| values).to_owned();
        // A key that is read anywhere works. A column has to be read to note that it is set.
        if state == State::Works || setting.2.is_none() || !read.contains(&setting) {
            entries.insert(setting, (state, remark));
        }
    }
    entries.extend(options());
    entries.extend(elsewhere::entries());
    entries
}

/// Each type of port declares its own.
fn options() -> Entries {
    let option = |key| setting("Interface", "options", Some(key));
    let mut types = BTreeMap::<_, Vec<_>>::new();
    for kind in netdev::PortType::all() {
        kind.options().iter().for_each(|key| types.entry(*key).or_default().push(kind.name()));
    }
    let used = types.into_iter().map(|(key, types)| {
        (option(key), (State::Works, format!("for type `{}`", types.join("`, `"))))
    });
    let unused = [
        (State::NotNeeded, &dpdk::NEEDLESS_OPTIONS[..], dpdk::NO_DPDK),
        (State::Refused, &[dpdk::VF_OPTION], dpdk::NO_VFS),
        (
            State::Refused,
            &tunnel::SECURITY_OPTIONS,
            "there is no IPsec, so the tunnel stays closed",
        ),
    ];
    let unused = unused.into_iter().flat_map(|(state, keys, why)| {
        keys.iter().map(move |key| (option(key), (state, why.to_owned())))
    });
    used.chain(unused).collect()
}

fn line(name: &str, (state, remark): &(State, String)) -> String {
    let (first, rest) = remark.split_at(remark.len().min(1));
    format!("| `{name}` | {} | {}{rest} |\n", state.name(), first.to_uppercase())
}

fn page() -> String {
    let (entries, mut page, mut missing) = (entries(), HEAD.to_owned(), Vec::new());
    for table in &schema::vswitch().tables {
        page += &format!(
            "\n## {}\n\n| Setting | State | Values or reason |\n| --- | --- | --- |\n",
            table.name
        );
        for column in table.own_columns().iter().map(|column| &column.name) {
            let whole = setting(&table.name, column, None);
            let keys = entries.iter().filter(|(it, _)| (&it.0, &it.1) == (&table.name, column));
            let keys = keys.filter_map(|(it, entry)| {
                Some(line(&format!("{column}:{}", it.2.as_ref()?), entry))
            });
            match (keys.collect::<String>(), entries.get(&whole)) {
                (keys, _) if !keys.is_empty() => page += &keys,
                (_, Some(entry)) => page += &line(column, entry),
                (_, None) => missing.push(format!("{}.{column}", table.name)),
            }
        }
    }
    assert!(missing.is_empty(), "nothing reads or declares {missing:?}");
    page
}

#[test]
fn the_page_of_settings_is_current_and_has_every_column() {
    let (path, page) = (concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/settings.md"), page());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page, "stale: run with UPDATE_DOCS=1");
}
