//! What is wrong with the running switch: the list that the console's overview shows.

use std::time::Duration;

use inspect::network::StatusQuery;
use inspect::problems::{self, Problem};
use inspect::{Client, Error};

use super::facts::{Facts, PATIENCE};
use super::finding::{Finding, Grade};
use crate::NAME;

/// How long the drops are watched.
const INTERVAL: Duration = Duration::from_secs(1);

pub fn ask() -> Result<Vec<Problem>, String> {
    let client = Client::new(NAME).within(PATIENCE);
    let watch = async {
        let earlier = client.ask(&StatusQuery {}).await?;
        tokio::time::sleep(INTERVAL).await;
        Ok(problems::find(&earlier, &client.ask(&StatusQuery {}).await?))
    };
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build();
    tokio.map_err(|error| error.to_string())?.block_on(watch).map_err(|it: Error| it.to_string())
}

/// Leaves out the errors of ports that are among the `devices` findings already.
pub fn judge(facts: &Facts, devices: &[Finding]) -> Vec<Finding> {
    match &facts.problems {
        None => Vec::new(),
        Some(Err(error)) => {
            let text = format_args!("cannot ask the daemon: {error}");
            vec![Finding::new(
                Grade::Warn,
                text,
                "run the doctor as root, and read the daemon's log",
            )]
        }
        Some(Ok(problems)) if problems.is_empty() => {
            vec![Finding::ok("ports, bonds, BFD and controllers are sound, and nothing is dropped")]
        }
        Some(Ok(problems)) => {
            let is_new = |problem: &&Problem| devices.iter().all(|it| it.text != problem.text);
            problems.iter().filter(is_new).cloned().map(Finding::from).collect()
        }
    }
}
