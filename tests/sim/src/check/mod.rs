//! What clients saw, and whether a correct cluster could have shown it. A failed check panics.

pub(crate) mod slots;
pub(crate) mod transactions;

use cornus_checks::linearizable::Calls;
