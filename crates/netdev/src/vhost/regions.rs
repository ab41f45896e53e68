//! The regions of a guest's memory, as its front end adds and removes them.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use runtime::mapping::Mapping;

use super::memory::{Memory, Region};
use super::message::RegionDescription;
use crate::error::Error;

/// As many as QEMU can use. It refuses to reconnect to a back end that has lowered this.
pub const MAX_REGIONS: usize = 512;
/// QEMU resizes, splits or joins regions by removing them and then adding the new ones, while the
/// rings run. So a region stays mapped for this long after the last removal.
const GRACE: Duration = Duration::from_secs(2);
const NOT_SHARED: &str = "shared memory: the front end has shared none; start QEMU with -object memory-backend-memfd,id=mem,size=SIZE,share=on -machine memory-backend=mem";

pub struct Slot {
    pub description: RegionDescription,
    /// Kept to pass on in a takeover.
    pub file: File,
    /// Or why it could not be mapped.
    mapping: Result<Arc<Mapping>, String>,
}

impl Slot {
    fn new((description, file): (RegionDescription, File)) -> Self {
        let RegionDescription { guest, len, offset, .. } = description;
        let mapping = Mapping::shared(&file, offset, len).map_err(|error| {
            let is_denied = error.kind() == io::ErrorKind::PermissionDenied;
            let step = if is_denied { "permissions" } else { "shared memory" };
            let cause = Error::from(error).cause;
            format!("{step}: cannot map the guest's memory at {guest:#x} ({cause})")
        });
        Self { description, file, mapping }
    }

    /// The offset is no part of what identifies a region.
    fn is(&self, other: RegionDescription) -> bool {
        let RegionDescription { guest, len, user, .. } = self.description;
        (guest, len, user) == (other.guest, other.len, other.user)
    }

    fn region(&self) -> Result<Region, String> {
        let RegionDescription { guest, user, .. } = self.description;
        Ok(Region { guest, user, mapping: self.mapping.clone()? })
    }
}

#[derive(Default)]
pub struct Regions {
    pub present: Vec<Slot>,
    /// Those in their [`GRACE`], latest first. There are at most [`MAX_REGIONS`] of these too.
    pub removed: Vec<Slot>,
    /// When that ends.
    pub expiry: Option<Instant>,
}

impl Regions {
    pub fn new(
        present: Vec<(RegionDescription, File)>,
        removed: Vec<(RegionDescription, File)>,
    ) -> Self {
        let expiry = (!removed.is_empty()).then(|| Instant::now() + GRACE);
        let [present, removed] =
            [present, removed].map(|list| list.into_iter().map(Slot::new).collect());
        Self { present, removed, expiry }
    }

    /// QEMU 7.2 repeats each addition and removal for every queue pair, so neither is an error the
    /// second time.
    pub fn add(&mut self, description: RegionDescription, file: File) -> io::Result<()> {
        self.present.retain(|slot| !slot.is(description));
        if self.present.len() >= MAX_REGIONS {
            let problem = format!("the guest has more than {MAX_REGIONS} memory regions");
            return Err(io::Error::other(problem));
        }
        self.present.push(Slot::new((description, file)));
        Ok(())
    }

    pub fn remove(&mut self, description: RegionDescription) {
        if let Some(place) = self.present.iter().position(|slot| slot.is(description)) {
            self.removed.insert(0, self.present.remove(place));
            self.removed.truncate(MAX_REGIONS);
            self.expiry = Some(Instant::now() + GRACE);
        }
    }

    pub fn forget_removed(&mut self) {
        (self.removed, self.expiry) = Default::default();
    }

    /// The guest's memory, or why it could not be mapped.
    pub fn memory(&self) -> Result<Arc<Memory>, String> {
        let present = self.present.iter().map(Slot::region).collect::<Result<_, _>>()?;
        let removed = self.removed.iter().flat_map(Slot::region);
        Memory::new(present, removed).map(Arc::new).ok_or_else(|| NOT_SHARED.into())
    }
}
