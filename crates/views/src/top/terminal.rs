//! The terminal, taken over until this is dropped.

use std::io::{self, Read, Write, stdin, stdout};
use std::thread;

use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use tokio::sync::oneshot;

/// The alternate screen, without a cursor or wrapping; and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[m\x1b[?7h\x1b[?25h\x1b[?1049l";
/// Besides the letter: Ctrl-C, Ctrl-D and Ctrl-backslash.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04\x1c";

pub struct Terminal {
    original: Termios,
}

impl Terminal {
    pub fn take() -> io::Result<Self> {
        let terminal = Self { original: tcgetattr(stdin())? };
        let mut raw = terminal.original.clone();
        raw.make_raw();
        tcsetattr(stdin(), OptionalActions::Now, &raw)?;
        write(ENTER)?;
        Ok(terminal)
    }

    /// Columns and lines. A serial line may not know its own.
    pub fn size(&self) -> (usize, usize) {
        let size = tcgetwinsize(stdout()).ok().filter(|size| size.ws_col > 0 && size.ws_row > 0);
        size.map_or((80, 24), |size| (size.ws_col.into(), size.ws_row.into()))
    }

    /// Overwrites the screen rather than clearing it, which would flicker.
    pub fn draw(&self, lines: &[String]) -> io::Result<()> {
        let rest = if lines.len() < self.size().1 { "\r\n\x1b[J" } else { "" };
        write(&format!("\x1b[H{}{rest}", lines.join("\r\n")))
    }

    /// Ends when the user asks to quit, or the input does.
    pub fn quit_key(&self) -> io::Result<oneshot::Receiver<()>> {
        let (pressed, quit) = oneshot::channel();
        thread::Builder::new().spawn(move || {
            stdin().lock().bytes().map_while(Result::ok).find(|key| QUIT_KEYS.contains(key));
            pressed.send(())
        })?;
        Ok(quit)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // These fail only if the terminal has gone.
        _ = write(LEAVE);
        _ = tcsetattr(stdin(), OptionalActions::Now, &self.original);
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut out = stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}
