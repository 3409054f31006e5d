/* The stack that set-up, allocating every frame and a free take, on a small machine and a PC. */
#include <pagemate.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define LIMIT 2048
#define MIB ((uint64_t)1 << 20)

static size_t disable(void *context) { return (size_t)context; }
static void restore(void *context, size_t saved) { (void)context, (void)saved; }

static const pagemate_platform platform = {
    .struct_size = sizeof platform, .disable_interrupts = disable, .restore_interrupts = restore};
static const pagemate_reserves reserves = {.struct_size = sizeof reserves};
static const pagemate_region map[] = {
    {.start = 1 * MIB, .end = 32 * MIB},
    {.start = 0, .end = 0x9f000},
    {.start = 2 * MIB, .end = 3 * MIB, .reserved = 1},
    {.start = 4096 * MIB, .end = 4160 * MIB, .node = 1},
};
static pagemate_config machines[] = {
    {.region_count = 1},
    {.region_count = 4, .cpus = 4, .reserves = &reserves, .dma_below = 16 * MIB,
     .dma32_below = 4096 * MIB},
};

static char *ram;
static pagemate_config *config;
static pagemate *pm;
static pagemate_request request = {.struct_size = sizeof request};
static size_t bytes, frame, taken;
static int failed;

static void build(void) {
    failed |= pagemate_metadata_bytes(config, &bytes) || pagemate_build(config, ram, bytes, &pm);
}

static void build_in_place(void) { failed |= pagemate_build_in_place(config, &pm); }

static void allocate_everything(void) {
    for (taken = 0; pagemate_frames_alloc(pm, &request, &frame) == 0;) taken++;
    failed |= taken < 2;
}

static void free_one(void) { failed |= pagemate_frames_free(pm, frame, NULL); }

static size_t stack_of(void (*step)(void)) {
    static char stack[1 << 16];
    static ucontext_t host, kernel;
    getcontext(&kernel);
    kernel.uc_stack = (stack_t){.ss_sp = memset(stack, '~', sizeof stack), .ss_size = sizeof stack};
    kernel.uc_link = &host;
    makecontext(&kernel, step, 0);
    swapcontext(&host, &kernel);
    return sizeof stack - strspn(stack, "~");
}

int main(void) {
    static void (*const steps[])(void) = {build, build_in_place, allocate_everything, free_one};
    static const size_t counts[] = {1, 3, 512, 1500};
    size_t deepest[4] = {0};
    ram = aligned_alloc(4096, 32 * MIB);
    for (size_t run = 0; run < 8; run++) {
        config = &machines[run / 4];
        config->struct_size = sizeof *config;
        config->regions = map;
        config->platform = &platform;
        config->direct_map = (size_t)ram;
        request.count = counts[run % 4];
        for (size_t step = 0; step < 4; step++) {
            size_t used = stack_of(steps[step]);
            if (used > deepest[step]) deepest[step] = used;
            if (failed) return printf("step %zu of run %zu failed\n", step, run);
        }
    }
    printf("bytes of stack: build %zu, build_in_place %zu, allocating everything %zu, free %zu\n",
           deepest[0], deepest[1], deepest[2], deepest[3]);
    for (size_t step = 0; step < 4; step++) failed |= deepest[step] > LIMIT;
    return failed;
}
