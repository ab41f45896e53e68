//! Asks a daemon things on its control socket.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use runtime::{dirs, pidfile};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use transport::jsonrpc::Connection;
use transport::{Endpoint, Stream, Target, Tls, describe};

use crate::Query;
use crate::drops::PortDrops;

#[derive(Debug)]
pub enum Error {
    /// The daemon does not run, does not answer, or answers what this program cannot read.
    Unreachable(String),
    /// The daemon's objection to the question.
    Refused(String),
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Unreachable(text) | Self::Refused(text)) = self;
        f.write_str(text)
    }
}

impl Error {
    pub fn refusal(answer: &Value) -> Self {
        Self::Refused(answer.as_str().map_or_else(|| answer.to_string(), |it| it.trim_end().into()))
    }
}

/// It looks the daemon up anew for each question, and so finds one that has restarted.
#[derive(Clone)]
pub struct Client {
    /// The name of a pidfile in the run folder, or the absolute path of a socket.
    target: String,
    patience: Duration,
}

impl Client {
    pub fn new(target: &str) -> Self {
        Self { target: target.to_owned(), patience: Duration::from_secs(30) }
    }

    /// The same, but giving up on an answer after this time.
    pub fn within(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    fn socket(&self) -> Result<PathBuf, String> {
        let target = &self.target;
        if target.starts_with('/') {
            return Ok(target.into());
        }
        let path = dirs::run().join(format!("{target}.pid"));
        let pid = pidfile::owner(&path).map_err(|error| {
            format!("cannot read pidfile \"{}\" ({})", path.display(), describe(&error))
        })?;
        Ok(dirs::control_socket(target, pid))
    }

    pub async fn connect(&self) -> Result<Connection, String> {
        let path = self.socket()?;
        let target = Target { passive: false, endpoint: Endpoint::Unix(path.clone()) };
        let stream = Stream::connect(&target, &Tls::default()).await.map_err(|error| {
            format!("cannot connect to \"{}\" ({})", path.display(), describe(&error))
        })?;
        let mut connection = Connection::new(stream);
        // A dump is as long as the table that it shows.
        connection.lift_limit();
        Ok(connection)
    }

    pub async fn ask<Q: Query>(&self, query: &Q) -> Result<Q::Answer, Error> {
        let argument = serde_json::to_string(query).map_err(unreadable)?;
        let answer = self.call(&[(Q::COMMAND, &[&argument])]).await?;
        serde_json::from_str(answer.as_str().unwrap_or_default()).map_err(unreadable)
    }

    /// What `drops/show` says of a bridge or a port, or of all.
    pub async fn drops(&self, name: Option<&str>) -> Result<Vec<PortDrops>, Error> {
        self.call_for_json("drops/show", name.as_slice()).await
    }

    async fn call_for_json<T: DeserializeOwned>(
        &self,
        name: &str,
        args: &[&str],
    ) -> Result<T, Error> {
        let answer = self.call(&[("set-options", &["--format", "json"]), (name, args)]).await?;
        Deserialize::deserialize(answer).map_err(unreadable)
    }

    /// Runs commands on one connection, and returns the last answer.
    async fn call(&self, commands: &[(&str, &[&str])]) -> Result<Value, Error> {
        let exchange = async {
            let mut connection = self.connect().await.map_err(Error::Unreachable)?;
            let mut last = Value::Null;
            for (name, args) in commands {
                let args = Vec::from_iter(args.iter().copied().map(Value::from));
                let answer = connection.call(name, args).await.map_err(|error| {
                    Error::Unreachable(format!("the daemon has gone ({})", describe(&error)))
                })?;
                last = answer.map_err(|answer| Error::refusal(&answer))?;
            }
            Ok(last)
        };
        tokio::time::timeout(self.patience, exchange).await.unwrap_or_else(|_| {
            let seconds = self.patience.as_secs();
            Err(Error::Unreachable(format!("the daemon has not answered in {seconds} s")))
        })
    }
}

fn unreadable(error: serde_json::Error) -> Error {
    Error::Unreachable(format!("cannot read the daemon's answer ({error}); is it another version?"))
}
