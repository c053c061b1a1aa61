//! What the simulator and `cornus chaos` both judge by. It is not for users.
#![doc(hidden)]

pub mod key_clients;
pub mod keys;
pub mod linearizable;
pub mod readiness;
pub mod watches;
