//! What the checks share.

pub mod choices;
pub mod scene;
pub mod vram;
pub mod work;
