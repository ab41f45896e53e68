//! A running `appctl web`, and requests to it with curl.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::{Background, Run, Switch, wait_for_text};

pub struct Console {
    /// Such as `http://127.0.0.1:6680`.
    pub origin: String,
    pub token: String,
    _process: Background,
}

impl Console {
    /// On a free port of loopback.
    pub fn start(switch: &Switch, flags: &str) -> Self {
        let mut command = switch.command(&format!("appctl web --listen 0 {flags}"));
        Self::run(&mut command, &switch.path("console.out"))
    }

    /// Starts a command that prints a console's address, with its output in the file `log`.
    pub fn run(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).unwrap();
        let _process = Background::start(command.stderr(file.try_clone().unwrap()).stdout(file));
        let read = || fs::read_to_string(log).unwrap();
        wait_for_text("an address", read, |text| text.contains("#token=") && text.ends_with('\n'));
        let text = read();
        let (origin, token) = text.lines().find_map(|line| line.split_once("/#token=")).unwrap();
        Self { origin: origin.to_owned(), token: token.to_owned(), _process }
    }

    /// A curl that has the token.
    pub fn curl(&self, path: &str) -> Command {
        let mut curl = self.anonymous_curl(path);
        curl.args(["--header", &format!("Authorization: Bearer {}", self.token)]);
        curl
    }

    pub fn anonymous_curl(&self, path: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--globoff", "--no-buffer", "--noproxy", "*", "--max-time", "60"]);
        curl.arg(format!("{}{path}", self.origin));
        curl
    }

    /// The status and the body that a curl gets.
    #[track_caller]
    pub fn answer(curl: &mut Command) -> (u16, String) {
        let text = curl.args(["--write-out", "%{http_code}"]).succeed();
        let (body, status) = text.split_at(text.len() - 3);
        (status.parse().unwrap(), body.to_owned())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let (status, body) = Self::answer(&mut self.curl(path));
        assert_eq!(status, 200, "{path}: {body}");
        serde_json::from_str(&body).unwrap()
    }

    /// Polls until the answer, whatever its status, has this text.
    #[track_caller]
    pub fn await_part(&self, path: &str, part: &str) {
        let read = || Self::answer(&mut self.curl(path)).1;
        wait_for_text(&format!("{part} in {path}"), read, |body| body.contains(part));
    }
}
