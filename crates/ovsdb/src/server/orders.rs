//! What an operator can ask of the server, apart from the protocol.

use std::path::Path;

use transport::Target;

use super::service::{Db, Service};
use crate::DEFAULT_PORT;

const MAX_REMOTES: usize = 64;
/// How `ovsdb-server` names the Manager rows as a source of remotes. They always count.
const MANAGERS: &str = "db:Open_vSwitch,Open_vSwitch,manager_options";

pub enum Order {
    /// Of the database with this name, or of the only one that has a file.
    Compact(Option<String>),
    ListDatabases,
    Status(String),
    Memory,
    /// Drops every connection that came in through a listener.
    Reconnect,
    ListRemotes,
    /// A target to serve as if a Manager row named it, until the daemon ends.
    AddRemote(String),
    RemoveRemote(String),
}

fn lines(names: impl IntoIterator<Item = String>) -> String {
    let mut names = Vec::from_iter(names);
    names.sort();
    names.into_iter().map(|name| name + "\n").collect()
}

impl Service {
    /// `socket` is the one that the server always listens on.
    pub(super) fn obey(&mut self, order: Order, socket: &Path) -> Result<String, String> {
        let fixed = [format!("punix:{}", socket.display()), MANAGERS.to_owned()];
        let names = self.databases.each_ref().map(|database| database.schema().name.clone());
        match order {
            Order::Compact(Some(name)) if name == names[Db::Server as usize] => {
                return Err("cannot compact built-in databases".into());
            }
            Order::Compact(Some(name)) | Order::Status(name) if !names.contains(&name) => {
                return Err("no database by that name".into());
            }
            Order::Compact(_) => self.compact().map_err(|error| error.to_string())?,
            Order::ListDatabases => return Ok(lines(names)),
            Order::Status(_) if self.storage.is_writable() => return Ok("status: ok".into()),
            Order::Status(_) => return Ok("status: the file cannot be written".into()),
            Order::Memory => return Ok(self.memory()),
            Order::Reconnect => self.end_outside_sessions("asked to reconnect"),
            Order::ListRemotes => return Ok(lines(self.remotes.iter().cloned().chain(fixed))),
            Order::AddRemote(name) if fixed.contains(&name) => {}
            Order::AddRemote(name) => {
                Target::parse(&name, DEFAULT_PORT, socket)
                    .map_err(|error| format!("{name}: {error}"))?;
                if self.remotes.len() == MAX_REMOTES && !self.remotes.contains(&name) {
                    return Err(format!("there can be at most {MAX_REMOTES} remotes"));
                }
                self.remotes.insert(name);
            }
            Order::RemoveRemote(name) if fixed.contains(&name) => {
                return Err("the switch's own remotes cannot be removed".into());
            }
            Order::RemoveRemote(name) => drop(self.remotes.take(&name).ok_or("no such remote")?),
        }
        self.managers_changed.notify_one();
        Ok(String::new())
    }

    fn end_outside_sessions(&mut self, reason: &'static str) {
        let outside = self.sessions.iter_mut().filter(|(id, _)| self.accepted.contains_key(id));
        outside.for_each(|(_, session)| session.end(reason));
    }

    fn memory(&self) -> String {
        let rows = self.databases.iter().flat_map(|database| database.all_rows());
        let cells: usize = rows.map(|row| row.table().columns.len()).sum();
        let monitors: usize = self.sessions.values().map(|session| session.monitors.len()).sum();
        format!("cells:{cells} monitors:{monitors} sessions:{}", self.sessions.len())
    }
}
