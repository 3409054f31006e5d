# Every hart starts here, with its number in a0. The first also has the device tree in a1.
    .section .text.start
    .global _start
_start:
    mv tp, a0
    la sp, stacks
    addi t0, a0, 1
    slli t0, t0, {stack_shift}
    add sp, sp, t0
    la t0, trap_entry
    csrw stvec, t0
    li t0, 3 << 13              # Floating point traps from now on, so a trap need not save it.
    csrc sstatus, t0

    lw t0, booted               # The others are started only after this is set.
    beqz t0, 1f
    tail {other_hart}
1:  li t0, 1
    sw t0, booted, t1
    la t0, bss_start
    la t1, kernel_end
2:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, t1, 2b
    mv a0, a1
    tail {first_hart}

# Applies `op` to each register that a call may change, and its slot on the stack.
.macro each_register op
    .set slot, 0
    .irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
    \op \register, slot(sp)
    .set slot, slot + 8
    .endr
.endm

    .balign 4
trap_entry:
    addi sp, sp, -128
    each_register sd
    csrr a0, scause
    csrr a1, sepc
    call {trap}
    each_register ld
    addi sp, sp, 128
    sret

    .data
    .balign 4
booted:
    .word 0

    .bss
    .balign 16
stacks:
    .space {harts} << {stack_shift}
