//! TLS, tokens and limits.
