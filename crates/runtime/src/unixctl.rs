//! The control socket that appctl talks to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::pin::Pin;
use std::rc::Rc;

use serde_json::{Value, json};
use tokio::task::JoinSet;
use transport::jsonrpc::{Connection, Message};
use transport::{Endpoint, Incoming, Listener, Listeners, Target, Tls, describe};

use crate::{coverage, dirs};

/// As an upper bound on arguments: no bound.
pub const MANY: usize = usize::MAX;
const MAX_CLIENTS: usize = 256;
/// A longer reply would take more than a millisecond to encode at once.
const LONG_REPLY: usize = 1 << 20;

static RECEIVED: coverage::Counter = coverage::Counter::new("unixctl_received");

/// What a command answers. A plain string converts into it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reply {
    pub text: String,
    /// For `--format json`; without it the text is wrapped.
    pub json: Option<Value>,
}

impl From<String> for Reply {
    fn from(text: String) -> Self {
        Self { text, json: None }
    }
}

impl From<&str> for Reply {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<()> for Reply {
    fn from((): ()) -> Self {
        Self::default()
    }
}

/// What a command opens for its client alone, who asks it for more with `next`. It is dropped when
/// the client goes.
#[expect(async_fn_in_trait, reason = "commands never leave their thread")]
pub trait Feed: 'static {
    /// The answer to the command that opened it.
    async fn greet(&mut self) -> Reply;

    async fn next(&mut self, args: Vec<String>) -> Result<Reply, String>;
}

type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, String>> + 'a>>;
type Handler = Rc<dyn Fn(Vec<String>) -> Pending<'static, (Reply, Option<Box<dyn AnyFeed>>)>>;

trait AnyFeed {
    fn ask(&mut self, args: Vec<String>) -> Pending<'_, Reply>;
}

impl<F: Feed> AnyFeed for F {
    fn ask(&mut self, args: Vec<String>) -> Pending<'_, Reply> {
        Box::pin(self.next(args))
    }
}

struct Command {
    usage: &'static str,
    arguments: RangeInclusive<usize>,
    handler: Handler,
}

/// The commands of one daemon. Clones share them, and more can be added while serving.
#[derive(Clone)]
pub struct Commands(Rc<RefCell<BTreeMap<&'static str, Command>>>);

impl Commands {
    pub(crate) fn empty() -> Self {
        Self(Rc::default())
    }

    /// Adds a command that answers at once. The handler gets the words after the command's name.
    pub fn add<R: Into<Reply>>(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        handler: impl Fn(&[String]) -> Result<R, String> + 'static,
    ) {
        self.add_async(name, usage, arguments, move |args| {
            std::future::ready(handler(&args).map(Into::<Reply>::into))
        });
    }

    /// Adds a command that may wait. Other clients are served meanwhile.
    pub fn add_async<R: Into<Reply>, F: Future<Output = Result<R, String>> + 'static>(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        handler: impl Fn(Vec<String>) -> F + 'static,
    ) {
        let handler: Handler = Rc::new(move |args| {
            let answer = handler(args);
            Box::pin(async move { Ok((answer.await?.into(), None)) })
        });
        self.0.borrow_mut().insert(name, Command { usage, arguments, handler });
    }

    /// Adds a command that opens a [`Feed`].
    pub fn add_feed<F: Feed>(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        open: impl Fn(&[String]) -> Result<F, String> + 'static,
    ) {
        let handler: Handler = Rc::new(move |args| {
            let feed = open(&args);
            Box::pin(async move {
                let mut feed = feed?;
                Ok((feed.greet().await, Some(Box::new(feed) as Box<dyn AnyFeed>)))
            })
        });
        self.0.borrow_mut().insert(name, Command { usage, arguments, handler });
    }

    pub async fn run(&self, name: &str, args: Vec<String>) -> Result<Reply, String> {
        self.run_for(&mut None, name, args).await
    }

    /// For a client that may have a `feed`.
    async fn run_for(
        &self,
        feed: &mut Option<Box<dyn AnyFeed>>,
        name: &str,
        args: Vec<String>,
    ) -> Result<Reply, String> {
        if let Some(feed) = feed.as_mut().filter(|_| name == "next") {
            return feed.ask(args).await;
        }
        if name == "list-commands" {
            return check_count(name, &(0..=0), args.len()).map(|()| self.list());
        }
        let handler = match self.0.borrow().get(name) {
            Some(command) => {
                check_count(name, &command.arguments, args.len()).map(|()| command.handler.clone())
            }
            None => Err(format!(
                "\"{name}\" is not a valid command (use \"list-commands\" to see a list of valid commands)"
            )),
        };
        let (reply, opened) = handler?(args).await?;
        *feed = opened.or(feed.take());
        Ok(reply)
    }

    fn list(&self) -> Reply {
        let mut usages =
            BTreeMap::from([("list-commands", ""), ("set-options", "[--format text|json]")]);
        usages.extend(self.0.borrow().iter().map(|(&name, command)| (name, command.usage)));
        let lines: String =
            usages.iter().map(|(name, usage)| format!("  {name:<23} {usage}\n")).collect();
        Reply { text: format!("The available commands are:\n{lines}"), json: Some(json!(usages)) }
    }

    /// Listens at `path`. The returned future serves clients, must run inside a `LocalSet`, and
    /// removes the socket when dropped.
    pub async fn listen(
        &self,
        path: &Path,
        listeners: &Listeners,
    ) -> Result<impl Future<Output = ()> + use<>, String> {
        let failed = |error| {
            format!("could not initialize control socket {} ({})", path.display(), describe(&error))
        };
        dirs::create_for(path).map_err(failed)?;
        let target = Target { passive: true, endpoint: Endpoint::Unix(path.to_owned()) };
        let listener = listeners.bind(&target, &Tls::default()).await.map_err(failed)?;
        Ok(self.clone().serve(listener))
    }

    async fn serve(self, listener: Listener) {
        let mut clients = JoinSet::new();
        let mut sampling = tokio::time::interval(coverage::SAMPLE_INTERVAL);
        loop {
            tokio::select! {
                incoming = listener.accept(), if clients.len() < MAX_CLIENTS => {
                    clients.spawn_local(self.clone().converse(incoming));
                }
                Some(ended) = clients.join_next() => {
                    if let Ok(Err(error)) = ended && error.kind() == std::io::ErrorKind::InvalidData {
                        tracing::warn!(target: "unixctl", "dropping client: {error}");
                    }
                }
                _ = sampling.tick() => coverage::sample(),
            }
        }
    }

    async fn converse(self, incoming: Incoming) -> std::io::Result<()> {
        let mut connection = Connection::new(incoming.establish().await?);
        let (mut wants_json, mut feed) = (false, None);
        while let Message::Request { method, params, id } = connection.receive().await? {
            RECEIVED.add(1);
            tracing::debug!(target: "unixctl", "received request {method}{}, id={id}", json!(params));
            let reply = match serde_json::from_value::<Vec<String>>(params.into()) {
                Err(_) => Err(format!("\"{method}\" command has non-string argument")),
                Ok(args) if method == "set-options" => {
                    parse_format(&args).map(|json| wants_json = json).map(Reply::from)
                }
                Ok(args) => self.run_for(&mut feed, &method, args).await,
            };
            let result = match reply {
                Ok(Reply { text, json: None }) if text.len() > LONG_REPLY => {
                    let wrapper = [r#"{"reply-format":"plain","reply":"#, "}"];
                    let around = if wants_json { wrapper } else { ["", ""] };
                    let sent = connection.send_text(&id, around, &text).await;
                    // Freeing a reply of hundreds of megabytes takes long too, so another thread
                    // does it.
                    _ = std::thread::Builder::new().spawn(move || drop(text));
                    sent?;
                    continue;
                }
                Ok(Reply { text, .. }) if !wants_json => Ok(text.into()),
                Ok(Reply { text, json }) => {
                    Ok(json.unwrap_or_else(|| json!({"reply-format": "plain", "reply": text})))
                }
                Err(error) => Err(error.into()),
            };
            connection.send(&Message::Reply { result, id });
            connection.flush().await?;
        }
        Ok(())
    }
}

fn check_count(name: &str, allowed: &RangeInclusive<usize>, given: usize) -> Result<(), String> {
    if given < *allowed.start() {
        Err(format!("\"{name}\" command requires at least {} arguments", allowed.start()))
    } else if given > *allowed.end() {
        Err(format!("\"{name}\" command takes at most {} arguments", allowed.end()))
    } else {
        Ok(())
    }
}

/// Whether the arguments of `set-options` ask for JSON.
fn parse_format(args: &[String]) -> Result<bool, String> {
    match args {
        [option, format] if option == "--format" => match format.to_lowercase().as_str() {
            "json" => Ok(true),
            "text" => Ok(false),
            _ => Err(format!("option --format has invalid value {format}")),
        },
        _ => Err("usage: set-options --format text|json".into()),
    }
}

/// A command's arguments, with `--option VALUE` spelt `--option=VALUE` for each of `options`.
pub fn attach_values(args: &[String], options: &[&str]) -> Result<Vec<String>, String> {
    let (mut args, mut words) = (args.iter(), Vec::new());
    while let Some(word) = args.next() {
        if options.contains(&word.as_str()) {
            let value = args.next().ok_or_else(|| format!("{word} needs a value"))?;
            words.push(format!("{word}={value}"));
        } else {
            words.push(word.clone());
        }
    }
    Ok(words)
}
