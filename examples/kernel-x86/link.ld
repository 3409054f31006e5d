ENTRY(_start)

SECTIONS {
    . = 1M;
    .note : { KEEP(*(.note.pvh)) }
    .text : { *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .eh_frame*) }
    .data : { *(.data .data.* .got) }
    .bss : { *(.bss .bss.*) }
    kernel_end = .;
}
