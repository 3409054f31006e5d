# This note makes QEMU start the kernel by the PVH protocol: in 32-bit mode with paging off, and
# with the boot information in ebx.
    .section .note.pvh, "a", @note
    .balign 4
    .long 4, 4, 18
    .asciz "Xen"
    .long _start

    .text
    .code32
    .global _start
_start:
    mov $root, %eax
    mov %eax, %cr3
    mov $1 << 5, %eax           # Physical address extension,
    mov %eax, %cr4
    mov $0xc0000080, %ecx
    rdmsr
    or $1 << 8, %eax            # long mode,
    wrmsr
    mov %cr0, %eax
    or $1 << 31, %eax           # and paging.
    mov %eax, %cr0
    lgdt segments
    ljmp $8, $1f

    .code64
1:  mov $stack_end, %esp
    mov %ebx, %edi
    call {main}

    .data
    .balign 8
segments:                       # The null descriptor has room for the table's own size and address.
    .word 15
    .long segments
    .word 0
    .quad 0x00209a0000000000

# The first 512 GiB are mapped twice, in pages of 1 GiB: at 0 for the kernel's image, and at the
# direct map.
    .balign 4096
root:
    .quad gigabytes + 3
    .fill 255, 8, 0
    .quad gigabytes + 3
    .fill 255, 8, 0
gigabytes:
    .set address, 0
    .rept 512
    .quad address + 0x83
    .set address, address + (1 << 30)
    .endr

    .bss
    .balign 16
    .space 64 << 10
stack_end:
