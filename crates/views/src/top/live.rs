//! Asks the daemon for one interval after another, and draws each.

use std::io::{self, IsTerminal};
use std::pin::pin;
use std::time::Duration;

use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};
use transport::describe;
use transport::jsonrpc::Connection;

use super::terminal::Terminal;
use super::{Activity, MAX_ROWS, layout};

/// Whether this command line asks for the live view, and somebody is there to see it.
pub fn is_live(command: &str, arguments: &[String]) -> bool {
    command == "top"
        && !arguments.iter().any(|word| word == "--once")
        && io::stdin().is_terminal()
        && io::stdout().is_terminal()
        && std::env::var_os("TERM").is_some_and(|name| name != "dumb")
}

/// Runs until the user quits. The inner error is the daemon's refusal. However this ends, the
/// terminal is as it was.
pub async fn watch(daemon: Connection, arguments: &[String]) -> Result<Result<(), Value>, String> {
    // The alarm of `--timeout` would end the program with the terminal still taken.
    let limit = nix::unistd::alarm::cancel();
    let limit = limit.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
    match tokio::time::timeout(limit, show(daemon, arguments)).await {
        Ok(ended) => ended.map_err(|error| describe(&error).to_string()),
        Err(_) => Err("the time is up".to_owned()),
    }
}

async fn show(mut daemon: Connection, arguments: &[String]) -> io::Result<Result<(), Value>> {
    if let Err(refusal) = daemon.call("set-options", vec!["--format".into(), "json".into()]).await?
    {
        return Ok(Err(refusal));
    }
    let mut terminated = pin!(runtime::daemon::termination()?);
    let mut resized = signal(SignalKind::window_change())?;
    let terminal = Terminal::take()?;
    let mut quit = terminal.quit_key()?;
    let mut activity: Option<Activity> = None;
    loop {
        let mut request = vec![format!("--rows={}", terminal.size().1.min(MAX_ROWS)).into()];
        request.extend(arguments.iter().map(|word| Value::from(word.as_str())));
        let mut next = pin!(daemon.call("top", request));
        let answer = loop {
            let (cells, height) = terminal.size();
            terminal.draw(&layout::screen(activity.as_ref(), cells, height))?;
            tokio::select! {
                answer = &mut next => break answer,
                _ = resized.recv() => {}
                _ = &mut quit => return Ok(Ok(())),
                _ = &mut terminated => return Ok(Ok(())),
            }
        };
        let gone = |error| io::Error::other(format!("the daemon has gone ({})", describe(&error)));
        match answer.map_err(gone)? {
            Ok(answer) => activity = Some(serde_json::from_value(answer)?),
            Err(refusal) => return Ok(Err(refusal)),
        }
    }
}
