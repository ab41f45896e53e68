//! What one poll-mode thread must know before it forwards another packet. What all must know is in the
//! [change log](crate::change_log).

use megaflow::Port;

use crate::ports::TxPort;
use crate::settings::Settings;

/// All that has been posted since the thread last looked.
#[derive(Default)]
pub(crate) struct Update {
    /// None for a port that has gone.
    pub ports: Vec<(Port, Option<Box<TxPort>>)>,
    pub settings: Option<Settings>,
}
