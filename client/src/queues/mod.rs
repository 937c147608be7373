//! Queues and topics.
