//! Adds and deletes rules by running `ofctl`, so that the syntax, the checks and the messages are its own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use axum::http::StatusCode;
use flow::Match;
use flow::text::{MatchText, Names, pairs, parse_match_term};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Answer, Failure, Shared};

/// A bridge may have turned any of them off.
const PROTOCOLS: &str = "OpenFlow10,OpenFlow11,OpenFlow12,OpenFlow13,OpenFlow14,OpenFlow15";
const TIMEOUT: &str = "--timeout=30";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRule {
    bridge: String,
    /// As `ofctl add-flow` takes it.
    rule: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OldRule {
    bridge: String,
    /// The rule's `selector`, or anything else that `ofctl --strict del-flows` takes.
    selector: String,
}

pub async fn add(console: Shared, NewRule { bridge, rule }: NewRule) -> Answer<()> {
    if console.allows_changes {
        check_prerequisites(&rule)?;
    }
    run(&console, "add-flow", &bridge, rule).await
}

pub async fn delete(console: Shared, OldRule { bridge, selector }: OldRule) -> Answer<()> {
    run(&console, "del-flows", &bridge, selector).await
}

/// `ofctl` only remarks on a term that lacks its protocol, and leaves it out. That would make
/// `tp_dst=22,actions=drop` drop every packet. All other mistakes are for `ofctl` to find.
fn check_prerequisites(rule: &str) -> Answer<()> {
    let (mut matching, rule) = (Match::default(), rule.to_lowercase());
    for (key, value) in pairs(&rule).take_while(|(key, _)| !key.starts_with("action")) {
        _ = parse_match_term(&mut matching, key, value, Names::NONE);
    }
    let written = MatchText(&matching, Names::NONE).to_string();
    if matching.normalize() {
        let why =
            "a field lacks its protocol, as tp_dst does without tcp or udp, and would be ignored";
        return Err(Failure::bad_request(format!("{written}: {why}")));
    }
    Ok(())
}

async fn run(console: &Shared, verb: &str, bridge: &str, text: String) -> Answer<()> {
    if !console.allows_changes {
        let message = "this console is read-only; start it with --allow-changes";
        return Err(Failure::new(StatusCode::FORBIDDEN, message));
    }
    // ofctl would also take an address for a bridge, and connect to it.
    let status = &console.monitor.snapshot()?.status;
    if !status.bridges.iter().any(|it| it.name == bridge && it.error.is_none()) {
        return Err(Failure::bad_request(format!("{bridge}: no such bridge")));
    }
    if matches!(text.trim(), "" | "-") || text.contains('\0') {
        return Err(Failure::bad_request("that is not a rule"));
    }
    let socket = format!("unix:{}/{bridge}.mgmt", status.daemon.run_dir);
    let mut command = Command::new(ofctl());
    command.args([TIMEOUT, "--strict", "-O", PROTOCOLS, "--", verb, &socket, &text]);
    let running = tokio::task::spawn_blocking(move || command.stdin(Stdio::null()).output());
    match running.await.unwrap_or_else(|error| Err(error.into())) {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(Failure::bad_request(String::from_utf8_lossy(&output.stderr).trim_end())),
        Err(error) => {
            let message = format!("cannot run ofctl ({})", transport::describe(&error));
            Err(Failure::new(StatusCode::INTERNAL_SERVER_ERROR, message))
        }
    }
}

/// The one beside this program, or else the one on the path.
fn ofctl() -> PathBuf {
    let beside = std::env::current_exe().map(|path| path.with_file_name("ofctl"));
    beside.ok().filter(|path| path.exists()).unwrap_or("ofctl".into())
}
