ENTRY(_start)

SECTIONS {
    . = 0x80200000; /* where OpenSBI jumps to */
    kernel_start = .;
    .text : { *(.text.start) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.* .eh_frame) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : ALIGN(16) {
        bss_start = .;
        *(.sbss .sbss.* .bss .bss.*)
        . = ALIGN(16);
    }
    kernel_end = .;
}
