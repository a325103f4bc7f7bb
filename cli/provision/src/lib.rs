//! Makes board profiles: records a driver's start, and distils what A3 must repeat.
//!
//! `docs/profile.md` describes the whole path.

pub mod distil;
