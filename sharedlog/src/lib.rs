//! The shared volume and the logs on it.
