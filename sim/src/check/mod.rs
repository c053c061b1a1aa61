//! What clients saw, and whether a correct cluster could have shown it. A failed check panics.

pub(crate) mod keys;
pub(crate) mod slots;
pub(crate) mod transactions;

use porcupine_rs::{Model, Operation};

/// Calls on registers, in the order in which they began and ended.
pub(crate) struct Calls<M: Model> {
    /// Each with its register.
    calls: Vec<(usize, Operation<M>)>,
    events: i64,
}

impl<M: Model> Default for Calls<M> {
    fn default() -> Self {
        Self { calls: Vec::new(), events: 0 }
    }
}

impl<M: Model> Calls<M> {
    /// Until it ends, a call may take effect at any time, or never.
    pub(crate) fn begin(&mut self, register: usize, op: M::Op) -> usize {
        self.events += 1;
        let call = Operation { client_id: None, call_time: self.events, return_time: i64::MAX, op, metadata: None };
        self.calls.push((register, call));
        self.calls.len() - 1
    }

    pub(crate) fn end(&mut self, call: usize, op: M::Op) {
        self.events += 1;
        let (_, call) = &mut self.calls[call];
        (call.op, call.return_time) = (op, self.events);
    }

    /// `matters` may leave out calls that never ended and can have changed nothing.
    fn check_linearizable(&self, what: &str, matters: impl Fn(&M::Op) -> bool) {
        let mut registers = std::collections::BTreeMap::<_, Vec<_>>::new();
        for (register, call) in self.calls.iter().filter(|(_, call)| call.return_time < i64::MAX || matters(&call.op)) {
            registers.entry(register).or_default().push(call.clone());
        }
        for (register, calls) in registers {
            let shown = || calls.iter().map(|call| (call.call_time, call.return_time, &call.op)).collect::<Vec<_>>();
            assert!(porcupine_rs::check_operations(&calls), "{what} {register} is not linearizable: {:?}", shown());
        }
    }
}
