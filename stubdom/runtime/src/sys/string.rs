//! `memcpy` and its kin, which `image.ld` gives their C names.
//!
//! They move 32 bytes a step, since an emulator runs the `rep` instructions a byte at a time. They
//! are assembly because the compiler would turn such loops back into calls to themselves.

core::arch::global_asm!(
    r#"
    .globl gxen_memcpy, gxen_memmove, gxen_memset, gxen_memcmp

    // rdi: target, rsi: source, rdx: bytes. Copies upwards, each step reading before it writes.
    gxen_memcpy:
        mov rax, rdi
        jmp 3f
    2:  movups xmm0, [rsi]
        movups xmm1, [rsi + 16]
        movups [rdi], xmm0
        movups [rdi + 16], xmm1
        add rsi, 32
        add rdi, 32
    3:  sub rdx, 32
        jae 2b
        add rdx, 32
        jmp 5f
    4:  mov rcx, [rsi]
        mov [rdi], rcx
        add rsi, 8
        add rdi, 8
    5:  sub rdx, 8
        jae 4b
        add rdx, 8
        jz 7f
    6:  mov cl, [rsi]
        mov [rdi], cl
        inc rsi
        inc rdi
        dec rdx
        jnz 6b
    7:  ret

    // Copies downwards if the target starts inside the source.
    gxen_memmove:
        mov rax, rdi
        sub rax, rsi
        cmp rax, rdx
        jae gxen_memcpy
        mov rax, rdi
        jmp 3f
    2:  movups xmm0, [rsi + rdx]
        movups [rdi + rdx], xmm0
    3:  sub rdx, 16
        jae 2b
        add rdx, 16
        jz 5f
    4:  mov cl, [rsi + rdx - 1]
        mov [rdi + rdx - 1], cl
        dec rdx
        jnz 4b
    5:  ret

    // rdi: target, sil: value, rdx: bytes.
    gxen_memset:
        mov rax, rdi
        movzx esi, sil
        mov rcx, 0x0101010101010101
        imul rsi, rcx
        jmp 3f
    2:  mov [rdi], rsi
        mov [rdi + 8], rsi
        mov [rdi + 16], rsi
        mov [rdi + 24], rsi
        add rdi, 32
    3:  sub rdx, 32
        jae 2b
        add rdx, 32
        jz 5f
    4:  mov [rdi + rdx - 1], sil
        dec rdx
        jnz 4b
    5:  ret

    // rdi, rsi: the two, rdx: bytes. Skips equal blocks, then finds the byte that differs.
    gxen_memcmp:
        jmp 3f
    2:  mov rax, [rdi]
        xor rax, [rsi]
        .irp offset, 8, 16, 24
        mov rcx, [rdi + \offset]
        xor rcx, [rsi + \offset]
        or rax, rcx
        .endr
        jnz 4f
        add rdi, 32
        add rsi, 32
    3:  sub rdx, 32
        jae 2b
    4:  xor eax, eax
        add rdx, 32
        jz 6f
    5:  movzx eax, byte ptr [rdi]
        movzx ecx, byte ptr [rsi]
        sub eax, ecx
        jnz 6f
        inc rdi
        inc rsi
        dec rdx
        jnz 5b
    6:  ret
    "#
);

#[cfg(test)]
mod tests {
    unsafe extern "C" {
        fn gxen_memmove(target: *mut u8, source: *const u8, len: usize) -> *mut u8;
        fn gxen_memset(target: *mut u8, value: i32, len: usize) -> *mut u8;
        fn gxen_memcmp(left: *const u8, right: *const u8, len: usize) -> i32;
    }

    fn pattern() -> [u8; 200] {
        core::array::from_fn(|index| index as u8)
    }

    #[test]
    fn copies_match_the_hosts_at_every_length_and_overlap() {
        for (len, to) in (0..100).flat_map(|len| (0..100).map(move |to| (len, to))) {
            let (mut ours, mut expected) = (pattern(), pattern());
            expected.copy_within(50..50 + len, to);
            let base = ours.as_mut_ptr();
            // SAFETY: both ranges are within the array.
            unsafe { assert_eq!(gxen_memmove(base.add(to), base.add(50), len), base.add(to)) };
            assert_eq!(ours, expected, "{len} bytes to {to}");
        }
    }

    #[test]
    fn fills_stop_at_their_length() {
        for len in 0..100 {
            let (mut ours, mut expected) = (pattern(), pattern());
            expected[3..3 + len].fill(0xa5);
            // SAFETY: the range is within the array.
            unsafe { gxen_memset(ours[3..].as_mut_ptr(), 0x7a5, len) };
            assert_eq!(ours, expected);
        }
    }

    #[test]
    fn comparisons_order_by_the_first_difference() {
        for (len, at) in (0..100).flat_map(|len| (0..100).map(move |at| (len, at))) {
            let (left, mut right) = (pattern(), pattern());
            (right[at], right[at + 1]) = (0xff, 0);
            for (a, b) in [(left, right), (right, left)] {
                // SAFETY: both ranges are within their arrays.
                let order = unsafe { gxen_memcmp(a.as_ptr(), b.as_ptr(), len) };
                assert_eq!(order.cmp(&0), a[..len].cmp(&b[..len]));
            }
        }
    }
}
