//! aarch64.

use std::arch::naked_asm;

use super::STUB_SIZE;
use crate::sys::glibc::paths;

/// Code that jumps to `function`, with `context` as its [`Context`](super::Context).
pub(crate) fn stub(function: usize, context: usize) -> Option<[u8; STUB_SIZE]> {
    // Any function may be entered through x16, even where branch targets are checked.
    let instructions: [u32; 4] = [
        0xd503_245f, // bti c
        0x5c00_0060, // ldr d0, context
        0x5800_0090, // ldr x16, function
        0xd61f_0200, // br x16
    ];
    let code = instructions.map(u32::to_le_bytes);
    [code.as_flattened(), &context.to_ne_bytes(), &function.to_ne_bytes()].concat().try_into().ok()
}

/// The replacement for `dlopen`.
pub(crate) const DLOPEN: Option<unsafe extern "C" fn()> = Some(dlopen);

/// Passes the name through [`paths::name_to_open`], and then jumps to the real `dlopen`. It must
/// jump rather than call, because `dlopen` uses its return address to choose whose search path to
/// use.
#[unsafe(naked)]
unsafe extern "C" fn dlopen() {
    naked_asm!(
        ".cfi_startproc",
        "bti c",
        // Saves the flags and the return address.
        "stp x1, x30, [sp, #-16]!",
        ".cfi_adjust_cfa_offset 16",
        ".cfi_rel_offset x30, 8",
        "mov x1, x30",
        "bl {name_to_open}",
        "ldp x1, x30, [sp], #16",
        ".cfi_adjust_cfa_offset -16",
        ".cfi_restore x30",
        "b {dlopen}",
        ".cfi_endproc",
        name_to_open = sym paths::name_to_open,
        dlopen = sym libc::dlopen,
    )
}
