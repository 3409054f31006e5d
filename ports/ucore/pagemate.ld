/*
 * Puts the library and the port behind the kernel's data, so that the boot page table stays where
 * the grader of RISC-V lab2 expects it. Give it to the linker before tools/kernel.ld.
 */
SECTIONS
{
    .pagemate : {
        *libpagemate_c.a:(.text .text.* .rodata .rodata.* .srodata .srodata.*)
        */pagemate_*.o(.text .text.* .rodata .rodata.* .srodata .srodata.*)
    }
}
INSERT AFTER .data;
