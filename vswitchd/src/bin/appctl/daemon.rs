//! The switch's control socket, for the programs that `appctl` stands in for.

use serde_json::Value;
use transport::describe;
use transport::jsonrpc::Connection;

pub const NAME: &str = "ovs-vswitchd";

pub struct Daemon(Connection);

impl Daemon {
    pub async fn connect() -> Result<Self, String> {
        inspect::Client::new(NAME).connect().await.map(Self)
    }

    /// The answer as complete lines, or the daemon's reason for refusing.
    pub async fn call(&mut self, command: &str, words: &[String]) -> Result<String, String> {
        let answer =
            self.0.call(command, words.iter().map(|it| it.as_str().into()).collect()).await;
        let answer = answer.map_err(|error| format!("transaction error ({})", describe(&error)))?;
        let text = |value: Value| crate::render(value, false);
        answer.map(text).map_err(|error| text(error).trim_end().to_owned())
    }
}
