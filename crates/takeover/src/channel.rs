//! The connection between the two daemons.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use crate::saved_state::{SavedState, Section};
use crate::sys::{MAX_FILES, receive_with_files};

const MAGIC: [u8; 8] = *b"TURNOUTH";
/// The version that this release writes.
pub const VERSION: u32 = 1;
/// The oldest that it reads.
const OLDEST_VERSION: u32 = 1;
const MAX_NAME: u32 = 8192;
const MAX_SECTIONS: u32 = 1 << 20;
const MAX_FILES_IN_SECTION: u32 = 4096;
/// Memory for a section is taken as its bytes arrive, this much at a time.
const PIECE: usize = 1 << 20;
/// The longest that a wait goes without a call of its [`Idle`].
const IDLE_MILLIS: u8 = 2;

/// What a daemon does while it waits for the other. An error ends the wait.
pub type Idle<'a> = &'a mut dyn FnMut() -> io::Result<()>;

/// What a message means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// From either side, with the reason. It ends the takeover.
    Refusal = 0,
    Opening = 1,
    /// What has changed since the last message.
    Update = 2,
    /// The same, while no packet moves.
    Pause = 3,
    /// The successor's answer to every message, unless it is the next.
    Ready = 4,
    /// The successor's answer to a pause in which it has taken the ports.
    Go = 5,
    Closing = 6,
}

impl Step {
    const ALL: [Self; 7] = [
        Self::Refusal,
        Self::Opening,
        Self::Update,
        Self::Pause,
        Self::Ready,
        Self::Go,
        Self::Closing,
    ];
}

pub struct Channel(UnixStream);

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the other process does not speak the hand-over format")
}

fn gone() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the other process has gone")
}

fn check_versions(written: u32, [oldest, newest]: [u32; 2]) -> io::Result<()> {
    if (oldest..=newest).contains(&written) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "the running daemon writes version {written} of the hand-over format, and the new one reads versions {oldest} to {newest}; restart the switch instead"
    )))
}

impl Channel {
    /// The successor's side of the greeting.
    pub fn ask(stream: UnixStream, idle: Idle) -> io::Result<Self> {
        let (channel, readable) = (Self(stream), [OLDEST_VERSION, VERSION]);
        channel.write(&[&MAGIC[..], &words(&readable)].concat(), &[], idle)?;
        let [written] = channel.read_greeting(idle)?;
        check_versions(written, readable).map(|()| channel)
    }

    /// The running daemon's side of the greeting.
    pub fn answer(stream: UnixStream, idle: Idle) -> io::Result<Self> {
        let channel = Self(stream);
        let readable = channel.read_greeting(idle)?;
        channel.write(&[&MAGIC[..], &words(&[VERSION])].concat(), &[], idle)?;
        check_versions(VERSION, readable).map(|()| channel)
    }

    fn read_greeting<const N: usize>(&self, idle: Idle) -> io::Result<[u32; N]> {
        let mut magic = [0; MAGIC.len()];
        self.read(&mut magic, idle)?;
        if magic == MAGIC { self.read_words(idle) } else { Err(malformed()) }
    }

    pub fn send(&self, step: Step, state: &SavedState, idle: Idle) -> io::Result<()> {
        let word = |len: usize| u32::try_from(len).map_err(|_| ErrorKind::FileTooLarge);
        // Small sections share a write, which wakes the other side once.
        let mut bytes = words(&[step as u32, word(state.0.len())?]);
        for (name, Section { data, fds }) in &state.0 {
            bytes.extend(words(&[word(name.len())?, word(data.len())?, word(fds.len())?]));
            bytes.extend_from_slice(name.as_bytes());
            if data.len() < PIECE {
                bytes.extend_from_slice(data);
            } else {
                self.write(&std::mem::take(&mut bytes), &[], idle)?;
                self.write(data, &[], idle)?;
            }
            for some in fds.chunks(MAX_FILES) {
                self.write(&std::mem::take(&mut bytes), &[], idle)?;
                self.write(&[0], &Vec::from_iter(some.iter().map(AsRawFd::as_raw_fd)), idle)?;
            }
        }
        self.write(&bytes, &[], idle)
    }

    /// Tells the other side why this one gives up, if it is listening.
    pub fn refuse(&self, reason: &str) {
        let mut state = SavedState::new();
        state.put_bytes("reason", reason.into());
        _ = self.send(Step::Refusal, &state, &mut || Err(ErrorKind::WouldBlock.into()));
    }

    /// The next message, which must be one of `expected`. A refusal becomes an error.
    pub fn receive(&self, expected: &[Step], idle: Idle) -> io::Result<(Step, SavedState)> {
        let [step, count] = self.read_words(idle)?;
        let step = Step::ALL.into_iter().find(|it| *it as u32 == step);
        let step = step.filter(|it| *it == Step::Refusal || expected.contains(it));
        let step = step.filter(|_| count <= MAX_SECTIONS).ok_or_else(malformed)?;
        let sections = (0..count).map(|_| self.read_section(idle)).collect::<io::Result<_>>()?;
        let mut state = SavedState(sections);
        if step == Step::Refusal {
            let reason = state.take_bytes("reason").unwrap_or_default();
            return Err(io::Error::other(String::from_utf8_lossy(&reason)));
        }
        Ok((step, state))
    }

    /// Waits until the other process has exited.
    pub fn await_end(&self, idle: Idle) -> io::Result<()> {
        loop {
            match self.read(&mut [0; 4096], idle) {
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    fn read_section(&self, idle: Idle) -> io::Result<(String, Section)> {
        let [name_len, len, files] = self.read_words(idle)?;
        if name_len > MAX_NAME || files > MAX_FILES_IN_SECTION {
            return Err(malformed());
        }
        let name = String::from_utf8(self.read_bytes(name_len, idle)?).map_err(|_| malformed())?;
        let mut section = Section { data: self.read_bytes(len, idle)?, fds: Vec::new() };
        for _ in 0..(files as usize).div_ceil(MAX_FILES) {
            section.fds.extend(self.read(&mut [0], idle)?);
        }
        if section.fds.len() == files as usize { Ok((name, section)) } else { Err(malformed()) }
    }

    fn read_words<const N: usize>(&self, idle: Idle) -> io::Result<[u32; N]> {
        let mut words = [[0; 4]; N];
        self.read(words.as_flattened_mut(), idle)?;
        Ok(words.map(u32::from_le_bytes))
    }

    fn read_bytes(&self, len: u32, idle: Idle) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while let start = bytes.len()
            && start < len as usize
        {
            if start > 0 {
                idle()?;
            }
            bytes.extend_from_slice(&vec![0; PIECE.min(len as usize - start)]);
            self.read(&mut bytes[start..], idle)?;
        }
        Ok(bytes)
    }

    /// Returns the descriptors that came with the last of the bytes.
    fn read(&self, mut buffer: &mut [u8], idle: Idle) -> io::Result<Vec<OwnedFd>> {
        let mut files = Vec::new();
        while !buffer.is_empty() {
            match receive_with_files(&self.0, buffer) {
                Ok((0, _)) => return Err(gone()),
                Ok((count, passed)) => (buffer, files) = (&mut buffer[count..], passed),
                Err(error) => self.wait(error, PollFlags::POLLIN, idle)?,
            }
        }
        Ok(files.into_iter().map(OwnedFd::from).collect())
    }

    fn write(&self, mut bytes: &[u8], fds: &[RawFd], idle: Idle) -> io::Result<()> {
        let rights = [ControlMessage::ScmRights(fds)];
        let rights = if fds.is_empty() { &[][..] } else { &rights };
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        while !bytes.is_empty() {
            match sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(bytes)], rights, flags, None) {
                Ok(count) => bytes = &bytes[count..],
                Err(error) => self.wait(error.into(), PollFlags::POLLOUT, idle)?,
            }
        }
        Ok(())
    }

    fn wait(&self, error: io::Error, event: PollFlags, idle: Idle) -> io::Result<()> {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::Interrupted => idle()?,
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => return Err(gone()),
            _ => return Err(error),
        }
        // The call that follows reports whatever is wrong.
        _ = poll(&mut [PollFd::new(self.0.as_fd(), event)], IDLE_MILLIS);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::thread;

    use super::*;

    #[test]
    fn large_sections_and_many_descriptors_arrive_whole() {
        let (near, far) = UnixStream::pair().unwrap();
        let bulk = Vec::from_iter((0..=250).cycle().take(2 * PIECE + 7));
        let (mut state, (pipe, _)) = (SavedState::new(), io::pipe().unwrap());
        state.put_bytes("bulk", bulk.clone());
        state.put_with("files", &[1, 2], [pipe.as_fd(); MAX_FILES + 1]).unwrap();
        state.put("last", &"word").unwrap();
        let sender = thread::spawn(move || {
            let channel = Channel::answer(far, &mut || Ok(())).unwrap();
            channel.send(Step::Opening, &state, &mut || Ok(())).unwrap();
        });
        let channel = Channel::ask(near, &mut || Ok(())).unwrap();
        let (_, mut state) = channel.receive(&[Step::Opening], &mut || Ok(())).unwrap();
        sender.join().unwrap();
        assert!(state.take_bytes("bulk") == Some(bulk));
        let (value, fds) = state.take_with::<[u8; 2]>("files").unwrap().unwrap();
        assert_eq!((value, fds.len()), ([1, 2], MAX_FILES + 1));
        assert!(state.take::<u8>("last").unwrap_err().to_string().starts_with("parcel last"));
    }

    #[test]
    fn bad_messages_are_errors() {
        let cases: [&[u32]; 5] =
            [&[9, 0], &[1, 0], &[4, u32::MAX], &[4, 1, u32::MAX, 0, 0], &[4, 1, 0, 0, 1, 0]];
        for case in cases {
            let (near, mut far) = UnixStream::pair().unwrap();
            far.write_all(&words(case)).unwrap();
            let error = Channel(near).receive(&[Step::Ready], &mut || Ok(())).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidData, "{case:?}");
        }
    }

    #[test]
    fn a_message_may_announce_so_many_sections_and_descriptors() {
        let error = |start: &[u32]| {
            let (near, mut far) = UnixStream::pair().unwrap();
            far.write_all(&words(start)).unwrap();
            far.shutdown(std::net::Shutdown::Write).unwrap();
            Channel(near).receive(&[Step::Ready], &mut || Ok(())).unwrap_err().kind()
        };
        // Within the limit, the reader goes on to look for what was announced.
        let errors = [ErrorKind::UnexpectedEof, ErrorKind::InvalidData];
        assert_eq!([1 << 20, (1 << 20) + 1].map(|count| error(&[4, count])), errors);
        assert_eq!([4096, 4097].map(|files| error(&[4, 1, 0, 0, files])), errors);
    }
}
