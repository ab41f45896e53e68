//! The hook device and its program, which exist while the switch has a port on a kernel device.

use std::sync::Arc;

use netdev::{Error, LinkEvent, Shield};
use offload::Kernel;
use switch::SharedSwitch;

use super::kernel::off_thread;

pub struct Hook {
    switch: SharedSwitch,
    shield: Arc<Shield>,
    /// Loaded once, when it is first needed.
    kernel: Option<Arc<Kernel>>,
    /// The device's index, while ports receive by way of it.
    index: Option<u32>,
    /// Whether the device is known to have this daemon's program, or to be gone if no port needs it.
    is_tidy: bool,
    /// Why this machine cannot have it. Ports then receive straight from their devices.
    refusal: Option<Error>,
}

impl Hook {
    pub fn new(switch: SharedSwitch, shield: Arc<Shield>) -> Self {
        Self { switch, shield, kernel: None, index: None, is_tidy: false, refusal: None }
    }

    pub fn index(&self) -> Option<u32> {
        self.index
    }

    pub fn refusal(&self) -> Option<&Error> {
        self.refusal.as_ref()
    }

    /// Makes the device or finds it, for ports that are about to open. An earlier daemon's flows go on
    /// running until [`Self::tidy`], by when this one forwards too.
    pub async fn open(&mut self) {
        if self.index.is_some() || self.refusal.is_some() {
            return;
        }
        match self.try_open().await {
            Ok(index) => (self.index, self.is_tidy) = (Some(index), false),
            Err(error) => {
                tracing::warn!(target: "offload", "no flow is offloaded to the kernel: {error}");
                self.refusal = Some(error).filter(|it| !it.is_transient);
            }
        }
    }

    async fn try_open(&mut self) -> Result<u32, Error> {
        let kernel = match self.kernel.clone() {
            Some(kernel) => kernel,
            None => {
                let loaded = off_thread(Kernel::load).await;
                let kernel =
                    loaded.map_err(|it| Error::from(it).during("cannot load the eBPF program"))?;
                Arc::clone(self.kernel.insert(Arc::new(kernel)))
            }
        };
        let shield = Arc::clone(&self.shield);
        let opened = off_thread(move || shield.open_hook(&kernel.program)).await;
        opened.map_err(|error| error.during("cannot forward frames to the hook device"))
    }

    /// Gives the device this daemon's program, or deletes it if no port receives by way of it.
    pub async fn tidy(&mut self, has_ports: bool) -> Result<(), Error> {
        if !has_ports && self.index.take().is_some() {
            self.is_tidy = false;
        }
        if !self.is_tidy {
            let (shield, kernel) = (Arc::clone(&self.shield), self.index.and(self.kernel.clone()));
            off_thread(move || {
                kernel.map_or_else(|| shield.close_hook(), |it| shield.attach(&it.program))
            })
            .await?;
            // Only now, or all the flows that were made meanwhile would open at once.
            let switch = &mut *self.switch.borrow_mut();
            if let Some(kernel) = self
                .index
                .and(self.kernel.as_ref())
                .filter(|_| !switch.datapath().offload().is_started())
            {
                switch.datapath_mut().start_offload(kernel, Arc::clone(&self.shield))?;
            }
            self.is_tidy = true;
        }
        Ok(())
    }

    /// Puts back what another program may have changed. Says whether the device is a new one, to which
    /// all ports must move.
    pub async fn follow(&mut self, events: &[LinkEvent]) -> bool {
        let Some(own) = self.index else { return false };
        let is_touched = |event: &LinkEvent| match *event {
            LinkEvent::Changed { index, .. } | LinkEvent::Filters { index, is_new: false } => {
                index == own
            }
            LinkEvent::Address { .. } | LinkEvent::Filters { .. } | LinkEvent::Shaping => false,
            LinkEvent::Overflow => true,
        };
        if events.iter().any(is_touched) {
            self.index = None;
            self.open().await;
        }
        self.index != Some(own)
    }
}
