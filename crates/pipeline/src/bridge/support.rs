//! The actions that can be decoded, but not carried out.

use flow::Action;
use openflow::Error;

pub(super) fn check(actions: &[Action]) -> Result<(), Error> {
    let mut is_missing = |action: &Action| matches!(action, Action::Sample(_));
    if Action::any(actions, &mut is_missing) { Err(Error::OFPBAC_BAD_VENDOR_TYPE) } else { Ok(()) }
}
