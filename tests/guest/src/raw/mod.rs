//! The GPU without Mesa: a channel of nouveau's, and pushbuffers for it.

pub mod commands;
pub mod drm;
