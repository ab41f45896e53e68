//! One end of a link between two bridges. Translation follows it, so no packet ever comes here.

use std::sync::Arc;

use parking_lot::Mutex;
use tunnel::Patch;

use crate::error::Error;
use crate::null::Null;
use crate::options::Options;
use crate::types::PortType;
use crate::{Link, Netdev, Receiver, Setting, Transmitter, random_mac};

pub const OPTIONS: &[&str] = &["peer"];

struct PatchPort {
    patch: Arc<Patch>,
    link: Mutex<Link>,
}

pub fn open(name: &str, options: &Options) -> Result<Arc<dyn Netdev>, Error> {
    let remedy = "set options:peer to the name of another patch port";
    let peer = match options.text("peer") {
        None => return Err(Error::new("patch type requires valid 'peer' argument").remedy(remedy)),
        Some(peer) if peer == name => {
            return Err(Error::new("patch peer must not be self").remedy(remedy));
        }
        Some(peer) => peer.to_owned(),
    };
    let patch =
        Patch { name: name.to_owned(), peer, sent: Arc::default(), received: Arc::default() };
    Ok(Arc::new(PatchPort { patch: Arc::new(patch), link: Link::in_memory(random_mac()).into() }))
}

impl Netdev for PatchPort {
    fn name(&self) -> &str {
        &self.patch.name
    }

    fn kind(&self) -> PortType {
        PortType::Patch
    }

    fn patch(&self) -> Option<&Arc<Patch>> {
        Some(&self.patch)
    }

    fn link(&self) -> Link {
        *self.link.lock()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        match setting {
            Setting::Mac(mac) => self.link.lock().mac = mac,
            Setting::AdminUp(true) => {}
            _ => return Err(Error::new("a patch port is always up, and has no MTU")),
        }
        Ok(())
    }

    fn rx_queues(&self) -> usize {
        0
    }

    fn receiver(&self, _: usize) -> Box<dyn Receiver> {
        Box::new(Null)
    }

    fn transmitter(&self, _: usize) -> Box<dyn Transmitter> {
        Box::new(Null)
    }
}
