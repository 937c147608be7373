//! Transactional services.
