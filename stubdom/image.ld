/* An image's address space, which starts as the domain's own frames in order.
   Page 0 and the page below the stack are unmapped at boot. */
ENTRY(gxen_start)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
    note PT_NOTE FLAGS(4);
}

SECTIONS {
    . = 4K;
    .text : { gxen_text = .; *(.text .text.*) } :text

    .note.Xen : ALIGN(4K) { gxen_rodata = .; KEEP(*(.note.Xen)) } :rodata :note
    .rodata : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) } :rodata
    .got : { *(.got .got.*) } :rodata

    .data : ALIGN(4K) { gxen_data = .; *(.data .data.*) } :data
    .bss : { *(.bss .bss.*) } :data
    .stack (NOLOAD) : ALIGN(4K) { gxen_guard = .; . += 4K + 512K; gxen_stack_top = .; } :data

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table* .comment .note.gnu.*) }
}

/* What the compiler expects of a C library. */
memcpy = gxen_memcpy;
memmove = gxen_memmove;
memset = gxen_memset;
memcmp = gxen_memcmp;
bcmp = gxen_memcmp;

/* The precompiled `core` and `alloc` name these, but an image never unwinds. */
rust_eh_personality = gxen_unreachable;
_Unwind_Resume = gxen_unreachable;
