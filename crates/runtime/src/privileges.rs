//! `--user`: giving up root, but for the capabilities that a switch needs.

mod filter;

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown, lchown};
use std::path::Path;

use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{self, AccessFlags, Gid, Group, Uid, User};
use transport::describe;

const KEPT: [Capability; 6] = [
    Capability::CAP_BPF,
    Capability::CAP_IPC_LOCK,
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_BIND_SERVICE,
    Capability::CAP_NET_BROADCAST,
    Capability::CAP_NET_RAW,
];

/// Keeps others from writing to what this process creates, whatever its parent allowed.
pub fn tighten_umask() {
    let least = Mode::S_IWGRP | Mode::S_IWOTH;
    umask(umask(least) | least);
}

/// For a daemon that stays root. Its systemd unit grants these only for the sake of `--user`.
pub fn give_up_changing_user() -> Result<(), String> {
    use Capability::{CAP_SETGID, CAP_SETPCAP, CAP_SETUID};
    let give_up = |capability| {
        caps::drop(None, CapSet::Effective, capability)?;
        caps::drop(None, CapSet::Permitted, capability)
    };
    let result = [CAP_SETGID, CAP_SETPCAP, CAP_SETUID].into_iter().try_for_each(give_up);
    result.map_err(|error| format!("cannot drop capabilities ({error})"))
}

pub fn may_lock_any_memory() -> bool {
    caps::has_cap(None, CapSet::Effective, Capability::CAP_IPC_LOCK).unwrap_or(false)
}

/// Whom a daemon runs as.
pub struct Account {
    user: User,
    group: Gid,
}

impl Account {
    /// Takes `USER`, `USER:GROUP` or `:GROUP`, as names or numbers.
    pub fn find(text: &str) -> Result<Self, String> {
        if !unistd::geteuid().is_root() {
            return Err("only root can use --user option".into());
        }
        let (user, group) = text.split_once(':').unwrap_or((text, ""));
        let found = match (user, group) {
            ("", "") => return Err("--user needs USER, USER:GROUP or :GROUP".into()),
            ("", _) => User::from_uid(Uid::current()).ok().flatten(),
            _ => (User::from_name(user).ok().flatten())
                .or_else(|| User::from_uid(Uid::from_raw(user.parse().ok()?)).ok()?),
        };
        let user = found.ok_or_else(|| format!("invalid --user option {text} (no such user)"))?;
        let group = match group {
            "" => user.gid,
            _ => (Group::from_name(group).ok().flatten())
                .or_else(|| Group::from_gid(Gid::from_raw(group.parse().ok()?)).ok()?)
                .map(|group| group.gid)
                .ok_or_else(|| format!("invalid --user option {text} (no such group)"))?,
        };
        Ok(Self { user, group })
    }

    pub fn uid(&self) -> u32 {
        self.user.uid.as_raw()
    }

    fn ids(&self) -> (Option<u32>, Option<u32>) {
        (Some(self.uid()), Some(self.group.as_raw()))
    }

    /// Creates `folder` for this account. One that exists keeps its owner, as others may share it.
    pub fn provide_folder(&self, folder: &Path) -> Result<(), String> {
        let (user, group) = self.ids();
        match crate::dirs::create_for(folder).and_then(|()| fs::create_dir(folder)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            created => created.and_then(|()| lchown(folder, user, group)),
        }
        .map_err(|error| format!("{}: create failed ({})", folder.display(), describe(&error)))
    }

    /// Creates the log file if need be, and gives it to this account. An earlier run may have left
    /// a link in its place, so links are left alone. Opening the log reports any failure.
    pub fn provide_log(&self, path: &Path) {
        let (user, group) = self.ids();
        let mut options = File::options();
        options.create(true).append(true).mode(0o640);
        if let Ok(file) = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
            && file.metadata().is_ok_and(|found| found.is_file() && found.nlink() == 1)
        {
            _ = fchown(&file, user, group);
        }
    }

    /// Becomes this account for good. Capabilities belong to a thread, so no other may run yet.
    pub fn assume(&self) -> Result<(), String> {
        let name = &self.user.name;
        self.switch().map_err(|error| format!("cannot become user {name} ({error})"))?;
        filter::apply().map_err(|error| format!("cannot filter system calls ({error})"))
    }

    fn switch(&self) -> Result<(), Box<dyn std::error::Error>> {
        let held = caps::read(None, CapSet::Permitted)?;
        let kept: CapsHashSet = KEPT.into_iter().filter(|it| held.contains(it)).collect();
        // Without CAP_SETPCAP the bounding set cannot be cleared, but the seccomp filter forbids
        // the execve that could draw on it.
        if held.contains(&Capability::CAP_SETPCAP) {
            for unwanted in caps::runtime::thread_all_supported().difference(&kept) {
                caps::drop(None, CapSet::Bounding, *unwanted)?;
            }
        }
        caps::securebits::set_keepcaps(true)?;
        unistd::initgroups(&CString::new(self.user.name.as_str())?, self.group)?;
        unistd::setresgid(self.group, self.group, self.group)?;
        unistd::setresuid(self.user.uid, self.user.uid, self.user.uid)?;
        caps::securebits::set_keepcaps(false)?;
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        Ok(caps::set(None, CapSet::Permitted, &kept)?)
    }

    /// Once [assumed](Self::assume): fails if `path` exists and cannot be read and written.
    pub fn require_access(&self, path: &Path) -> Result<(), String> {
        let access = match unistd::access(path, AccessFlags::R_OK | AccessFlags::W_OK) {
            // The switch runs without writing, and no change of owner would help.
            Err(nix::Error::EROFS) => unistd::access(path, AccessFlags::R_OK),
            other => other,
        };
        match access {
            Ok(()) | Err(nix::Error::ENOENT) => Ok(()),
            Err(error) => {
                let (path, name) = (path.display(), &self.user.name);
                let cause = error.desc();
                Err(format!("{path}: user {name} cannot use it ({cause}); hand it over with chown"))
            }
        }
    }
}
