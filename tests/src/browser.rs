//! A headless Chromium, driven through WebDriver.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use fantoccini::elements::Element;
use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use crate::{Background, Console, PATIENCE, have, wait_for_text};

/// Besides running without a display, these keep Chromium from calling home.
const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
];
const STARTED: &str = "started successfully on port ";

/// Dropping it fails the test if a script has thrown, or has broken the content security policy.
pub struct Browser {
    client: Client,
    runtime: Runtime,
    driver: Background,
    dir: TempDir,
}

impl Browser {
    /// Opens the address that the console has printed.
    pub fn open(console: &Console) -> Option<Self> {
        have(&["chromium", "chromedriver"]).then_some(())?;
        let dir = tempfile::tempdir().unwrap();
        let (log, mut command) = (dir.path().join("driver.log"), Command::new("chromedriver"));
        let file = File::create(&log).unwrap();
        command.arg("--port=0").env("TMPDIR", dir.path()).process_group(0);
        let driver = Background::start(command.stderr(file.try_clone().unwrap()).stdout(file));
        let read = || fs::read_to_string(&log).unwrap();
        let port = |text: &str| Some(text.split_once(STARTED)?.1.split_once(".\n")?.0.to_owned());
        wait_for_text("chromedriver", read, |text| port(text).is_some());

        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}", dir.path().join("profile").display()));
        flags.push("--window-size=1360,900".into());
        flags.extend(geteuid().is_root().then(|| "--no-sandbox".into()));
        let options = json!({"args": flags, "prefs": {"download.default_directory": dir.path()}});
        let mut builder = ClientBuilder::new(HttpConnector::new());
        builder.capabilities([("goog:chromeOptions".to_owned(), options)].into_iter().collect());
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let address = format!("http://127.0.0.1:{}", port(&read()).unwrap());
        let client = runtime.block_on(builder.connect(&address)).unwrap();
        let browser = Self { client, runtime, driver, dir };
        browser.visit(&format!("{}/#token={}", console.origin, console.token));
        Some(browser)
    }

    pub fn visit(&self, url: &str) {
        self.runtime.block_on(self.client.goto(url)).unwrap();
        self.run(
            "window.faults ??= [];
             addEventListener('error', (it) => faults.push(it.message));
             addEventListener('unhandledrejection', (it) => faults.push(`${it.reason.stack}`));
             addEventListener('securitypolicyviolation', (it) => faults.push(it.violatedDirective));",
        );
    }

    /// Goes to a view, such as `rules?table=3`.
    pub fn go(&self, view: &str) {
        self.run(&format!("location.hash = {}", json!(format!("#/{view}"))));
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.runtime.block_on(self.client.execute(script, Vec::new())).unwrap()
    }

    /// What the user sees in all the elements that a CSS selector finds.
    pub fn text(&self, selector: &str) -> String {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let text = self.run(&format!("return {all}.map((it) => it.innerText).join('\\n')"));
        text.as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn await_text(&self, selector: &str, parts: &[&str]) {
        let has_all = |text: &str| parts.iter().all(|part| text.contains(part));
        wait_for_text(&format!("{parts:?} in {selector}"), || self.text(selector), has_all);
    }

    #[track_caller]
    fn find(&self, locator: Locator) -> Element {
        let found =
            self.runtime.block_on(self.client.wait().at_most(PATIENCE).for_element(locator));
        found.unwrap_or_else(|error| panic!("{locator:?}: {error}\n{}", self.text("body")))
    }

    /// Clicks the first link or button in the view that has this text in it.
    #[track_caller]
    pub fn click(&self, text: &str) {
        let path = format!("//main//*[self::a or self::button][contains(., '{text}')]");
        self.runtime.block_on(self.find(Locator::XPath(&path)).click()).unwrap();
    }

    /// Replaces what the field of this name holds. A line's end is the Enter key.
    #[track_caller]
    pub fn fill(&self, name: &str, text: &str) {
        let field = self.find(Locator::Css(&format!("[name={name}]")));
        self.runtime.block_on(field.clear()).unwrap();
        self.runtime.block_on(field.send_keys(text)).unwrap();
    }

    /// Types into whatever has the focus.
    pub fn press(&self, keys: &str) {
        let typing = async { self.client.active_element().await?.send_keys(keys).await };
        self.runtime.block_on(typing).unwrap();
    }

    /// Answers the open dialogue with OK, and returns its question.
    pub fn confirm(&self) -> String {
        let question = self.runtime.block_on(self.client.get_alert_text()).unwrap();
        self.runtime.block_on(self.client.accept_alert()).unwrap();
        question
    }

    pub fn resize(&self, width: u32, height: u32) {
        self.runtime.block_on(self.client.set_window_size(width, height)).unwrap();
    }

    /// Where a download of this name is put.
    pub fn download(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let faults = self.runtime.block_on(self.client.execute("return faults", Vec::new()));
        _ = self.runtime.block_on(self.client.clone().close());
        _ = killpg(Pid::from_raw(self.driver.pid().cast_signed()), Signal::SIGKILL);
        match thread::panicking() {
            true => eprintln!("the page's faults: {faults:?}"),
            false => assert_eq!(faults.unwrap(), json!([])),
        }
    }
}
