//! Recoverable queues, as a state machine.
