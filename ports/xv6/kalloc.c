/* xv6's page allocator on pagemate, in place of kernel/kalloc.c. The manual is docs/xv6.md. */
#include "types.h"
#include "param.h"
#include "memlayout.h"
#include "riscv.h"
#include "defs.h"
#include "pagemate.h"

extern char end[]; /* of the kernel, from kernel.ld */

static pagemate *pm;

static size_t this_cpu(void *context) {
    (void)context;
    return cpuid();
}

/* These two count how deep they are, so there is no state to save. */
static size_t disable_interrupts(void *context) {
    (void)context;
    push_off();
    return 0;
}

static void restore_interrupts(void *context, size_t saved) {
    (void)context, (void)saved;
    pop_off();
}

static void must(char *caller, int code) {
    if (code == 0) return;
    printf("%s: %s\n", caller, pagemate_error_text(code));
    panic(caller);
}

void kinit(void) {
    static const pagemate_platform platform = {
        .struct_size = sizeof platform,
        .cpu = this_cpu,
        .disable_interrupts = disable_interrupts,
        .restore_interrupts = restore_interrupts,
    };
    static const pagemate_region ram = {.start = (uint64)end, .end = PHYSTOP};
    static const pagemate_config config = {
        .struct_size = sizeof config,
        .regions = &ram,
        .region_count = 1,
        .cpus = NCPU,
        .platform = &platform,
        .flags = PAGEMATE_NO_HEAP,
    };
    must("kinit", pagemate_build_in_place(&config, &pm));
}

/* A page full of junk, or 0 if there is none. */
void *kalloc(void) {
    static const pagemate_request one_page = {.struct_size = sizeof one_page, .count = 1};
    size_t frame;
    if (pagemate_frames_alloc(pm, &one_page, &frame) != 0) return 0;
    return memset((void *)(frame * PGSIZE), 5, PGSIZE);
}

void kfree(void *page) {
    uint64 address = (uint64)page;
    if (address % PGSIZE != 0 || address < (uint64)end || address >= PHYSTOP) panic("kfree");
    /* Junk shows up a dangling pointer. Once the page is free, another CPU may have it. */
    memset(page, 1, PGSIZE);
    must("kfree", pagemate_frames_free_sized(pm, address / PGSIZE, 1));
}
