//! Accesses that the page tables must stop. Each first logs the address that should be reported.

use alloc::boxed::Box;
use core::arch::asm;
use core::hint::black_box;

use gxen_stubdom::{Boot, Error, heap};

/// The instruction `ret`.
const RETURN: u8 = 0xc3;

static CONSTANT: u8 = RETURN;
static mut VARIABLE: u8 = RETURN;

unsafe extern "C" {
    /// The page below the stack.
    static gxen_guard: u8;
}

/// Causes the fault with this name.
pub fn cause(name: &str, boot: &Boot) -> Result<(), Error> {
    match name {
        "write-code" => write(cause as *const u8),
        "write-constant" => write(&raw const CONSTANT),
        "write-guard" => write(&raw const gxen_guard),
        "write-null" => write(core::ptr::null()),
        "write-ramdisk" => write(boot.ramdisk.as_ptr()),
        "execute-constant" => execute(&raw const CONSTANT),
        "execute-data" => execute(&raw const VARIABLE),
        "execute-stack" => execute(black_box(&black_box(RETURN))),
        "execute-start-info" => execute(boot.command_line.as_ptr()),
        "execute-heap" => heap::init().map(|()| execute(&raw const *Box::new(RETURN)))?,
        // SAFETY: the instruction only raises an exception.
        "invalid-opcode" => unsafe { asm!("ud2") },
        "overflow-stack" => {
            log::info!("descending");
            log::logger().flush();
            descend(STACK_PAGES + 1);
        }
        "overflow-integer" => log::info!("{}", black_box(u8::MAX) + 1),
        _ => log::error!("no check is called {name}"),
    }
    Ok(())
}

fn write(target: *const u8) {
    log::info!("target {:#x}", target.addr());
    // SAFETY: the page is not writable, so the domain ends here.
    unsafe { asm!("mov byte ptr [{}], 0", in(reg) target) };
}

fn execute(target: *const u8) {
    log::info!("target {:#x}", target.addr());
    // SAFETY: the page is not executable, so the domain ends here.
    unsafe { asm!("call {}", in(reg) target, clobber_abi("C")) };
}

/// The size of the stack in `image.ld`.
const STACK_PAGES: usize = 128;

/// Takes a page of stack for each level.
#[inline(never)]
fn descend(levels: usize) {
    let mut page = [0_u8; gxen_stubdom::PAGE_BYTES];
    black_box(&mut page);
    if levels > 1 {
        descend(levels - 1);
    }
    black_box(&mut page);
}
