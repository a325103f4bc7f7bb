//! Assembled shaders, run through the interpreter's public interface.

mod kernels;
