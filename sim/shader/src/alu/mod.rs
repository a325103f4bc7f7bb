//! Arithmetic on all the lanes of a warp at once. The caller keeps the active lanes' results.

pub(crate) mod convert;
mod directed;
pub(crate) mod float;
pub(crate) mod integer;
pub(crate) mod video;
