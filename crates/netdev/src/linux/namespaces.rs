//! Finding and entering other network namespaces.
//!
//! Netlink names a namespace by an id that holds only in the asking one. That is enough to read its
//! links, but changing one means entering the namespace, which takes a file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{io, panic, thread};

use netlink_packet_core::parse_i32;
use netlink_packet_route::RouteNetlinkMessage::GetNsId;
use netlink_packet_route::nsid::{NsidAttribute, NsidHeader, NsidMessage};
use nix::sched::{CloneFlags, setns};
use parking_lot::Mutex;

use super::netlink::rtnetlink;
use crate::error::Error;

const NETNSA_NSID: u16 = 1;
const NAMES: &str = "/run/netns";

/// What the last search found, so that changing many devices searches once. It has at most one
/// entry for each namespace, and each is checked before use.
static PATHS: Mutex<BTreeMap<i32, PathBuf>> = Mutex::new(BTreeMap::new());

/// A namespace gets an id when a device moves there, or has its peer there.
pub fn id(namespace: BorrowedFd) -> io::Result<Option<i32>> {
    let mut request = NsidMessage::default();
    request.attributes = vec![NsidAttribute::Fd(namespace.as_raw_fd().cast_unsigned())];
    let replies = rtnetlink(GetNsId(request), 0)?;
    let attributes = replies.last().and_then(|it| it.split(NsidHeader::parse));
    Ok(attributes.and_then(|it| it.1.parse(NETNSA_NSID, parse_i32)).filter(|id| *id >= 0))
}

fn open(path: &Path) -> Option<(i32, File)> {
    let file = File::open(path).ok()?;
    Some((id(file.as_fd()).ok()??, file))
}

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Each namespace that has an id, under the first of these paths that leads to it.
fn identify(paths: impl Iterator<Item = PathBuf>) -> BTreeMap<i32, PathBuf> {
    let mut seen = BTreeSet::new();
    let distinct = paths.filter(|path| fs::metadata(path).is_ok_and(|it| seen.insert(it.ino())));
    distinct.filter_map(|path| Some((open(&path)?.0, path))).collect()
}

/// Those that `ip netns` lists, by id.
pub fn named() -> BTreeMap<i32, PathBuf> {
    identify(entries(NAMES.into()))
}

/// Those that processes run in.
fn inhabited() -> BTreeMap<i32, PathBuf> {
    identify(entries("/proc".into()).map(|process| process.join("ns/net")))
}

/// Those that processes have open.
fn held_open() -> BTreeMap<i32, PathBuf> {
    let descriptors = entries("/proc".into()).flat_map(|process| entries(process.join("fd")));
    let is_namespace = |target: PathBuf| target.to_str().is_some_and(|it| it.starts_with("net:["));
    identify(descriptors.filter(|path| fs::read_link(path).is_ok_and(is_namespace)))
}

/// The namespace with this id. The cheaper searches come first.
fn find(id: i32) -> Option<File> {
    let paths = &mut *PATHS.lock();
    let known = |paths: &BTreeMap<i32, PathBuf>| open(paths.get(&id)?).filter(|it| it.0 == id);
    let found = known(paths).or_else(|| {
        paths.clear();
        [named, inhabited, held_open].into_iter().find_map(|search| {
            paths.extend(search());
            known(paths)
        })
    });
    found.map(|(_, file)| file)
}

/// Runs `work` on a thread inside `namespace`. `None` if the switch may not enter it.
pub fn visit<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> io::Result<Option<T>> {
    let visitor = || setns(namespace, CloneFlags::CLONE_NEWNET).ok().map(|()| work());
    thread::scope(|scope| {
        let visitor = thread::Builder::new().spawn_scoped(scope, visitor)?;
        Ok(visitor.join().unwrap_or_else(|panic| panic::resume_unwind(panic)))
    })
}

/// As [`visit`], for the namespace with this id. Also `None` if no file leads to it.
pub fn visit_by_id<T: Send>(id: i32, work: impl FnOnce() -> T + Send) -> io::Result<Option<T>> {
    // A switch that may not even enter its own namespace is spared the search.
    if visit(&File::open("/proc/thread-self/ns/net")?, || ())?.is_none() {
        return Ok(None);
    }
    find(id).map_or(Ok(None), |namespace| visit(&namespace, work))
}

pub fn out_of_reach() -> Error {
    Error::new("the device is in a namespace that the switch may not enter")
        .remedy("change it there with `ip link set`")
}
