//! The privileges that the daemon drops, and the resource limits that it raises, at its start.

use std::path::PathBuf;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use runtime::dirs;
use runtime::privileges::{self, Account};

use crate::NAME;
use crate::options::Options;

/// Carries out `--user`. It comes first, so that root opens nothing that the user could have prepared.
pub fn drop_privileges(options: &Options) -> Result<(), String> {
    privileges::tighten_umask();
    let Some(user) = &options.user else {
        return privileges::give_up_changing_user();
    };
    let account = Account::find(user)?;
    let (run, state) = (dirs::run(), dirs::db());
    account.provide_folder(&run)?;
    account.provide_folder(&state)?;
    if let Some(log) = options.log.file(NAME) {
        log.parent().map_or(Ok(()), |folder| account.provide_folder(folder))?;
        account.provide_log(&log);
    }
    netdev::reserve_tun_device(account.uid());
    account.assume()?;
    // A journal that is out of reach would cost the bridges their rules.
    let mut needed = vec![run, state.join("journal")];
    let journals = state.join("journal").read_dir().into_iter().flatten().flatten();
    let is_journal = |path: &PathBuf| path.extension().is_some_and(|it| it == "journal");
    needed.extend(journals.map(|entry| entry.path()).filter(is_journal));
    if options.external_database().is_none() {
        needed.extend([state.join("conf.db"), state]);
    }
    needed.iter().try_for_each(|path| account.require_access(path))
}

pub fn claim_resources(options: &Options) {
    // Each kernel-facing port takes a descriptor or more, and AF_XDP locks its buffers.
    for (resource, name) in
        [(Resource::RLIMIT_NOFILE, "open files"), (Resource::RLIMIT_MEMLOCK, "locked memory")]
    {
        let raised = getrlimit(resource).and_then(|(_, most)| setrlimit(resource, most, most));
        if let Err(error) = raised {
            tracing::info!("cannot raise the limit on {name}: {error}");
        }
    }
    if options.mlockall
        && let Err(error) = lock_memory()
    {
        tracing::error!("mlockall failed: {error}");
    }
}

fn lock_memory() -> Result<(), String> {
    // Under a limit, the allocation that reached it would end the daemon.
    let is_unlimited = getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|it| it.0 == RLIM_INFINITY);
    if !is_unlimited && !privileges::may_lock_any_memory() {
        return Err("locked memory is limited; lift the limit, or grant CAP_IPC_LOCK".into());
    }
    // Buffer pools reserve far more than they use, so pages are locked only once touched.
    let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault)
        .map_err(|error| error.to_string())
}
