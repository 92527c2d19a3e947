//! x86-64.

use std::arch::naked_asm;

use super::STUB_SIZE;
use crate::sys::glibc::paths;

/// Code that jumps to `function`, with `context` as its [`Context`](super::Context).
pub(crate) fn stub(function: usize, context: usize) -> Option<[u8; STUB_SIZE]> {
    let instructions: [&[u8]; 8] = [
        &[0xf3, 0x0f, 0x1e, 0xfa], // endbr64
        &[0x48, 0xb8],             // mov rax, context
        &context.to_le_bytes(),
        &[0x66, 0x48, 0x0f, 0x6e, 0xc0], // movq xmm0, rax
        &[0x48, 0xb8],                   // mov rax, function
        &function.to_le_bytes(),
        &[0xff, 0xe0], // jmp rax
        &[0xcc],       // int3
    ];
    instructions.concat().try_into().ok()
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
        "endbr64",
        // Saves the flags, and aligns the stack.
        "push rsi",
        ".cfi_adjust_cfa_offset 8",
        "mov rsi, [rsp + 8]",
        "call {name_to_open}",
        "mov rdi, rax",
        "pop rsi",
        ".cfi_adjust_cfa_offset -8",
        "jmp [rip + {dlopen}@GOTPCREL]",
        ".cfi_endproc",
        name_to_open = sym paths::name_to_open,
        dlopen = sym libc::dlopen,
    )
}
