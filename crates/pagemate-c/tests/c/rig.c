#define _POSIX_C_SOURCE 200112L
#include "rig.h"

#include <stdio.h>

static struct {
    const char *name;
    void (*run)(void);
} tests[64];
static size_t test_count, current;
static void *loans[256];
static size_t loan_count;

void enlist(const char *name, void (*test)(void)) {
    if (test_count == LENGTH(tests)) abort();
    tests[test_count].name = name;
    tests[test_count++].run = test;
}

void compare(long long found, long long wanted, const char *text, const char *file, int line) {
    if (found == wanted) return;
    fprintf(stderr, "%s:%d: %s: %s is %lld, not %lld\n", file, line, tests[current].name, text,
            found, wanted);
    _Exit(1);
}

void *lend(size_t bytes, size_t align) {
    CHECK(loan_count < LENGTH(loans));
    OK(posix_memalign(&loans[loan_count], align < sizeof(void *) ? sizeof(void *) : align, bytes));
    return memset(loans[loan_count++], 0xee, bytes);
}

pagemate *build(pagemate_config config) {
    size_t bytes;
    pagemate *pm;
    config.struct_size = sizeof config;
    OK(pagemate_metadata_bytes(&config, &bytes));
    OK(pagemate_build(&config, (char *)lend(bytes + 1, 1) + 1, bytes, &pm));
    return pm;
}

pagemate *over_frames(pagemate_config config, size_t count) {
    pagemate_region ram = {.end = (uint64_t)count * PAGE};
    config.regions = &ram;
    config.region_count = 1;
    config.flags |= PAGEMATE_NO_HEAP;
    return build(config);
}

pagemate *over_memory(pagemate_config config, size_t bytes) {
    pagemate_region ram = {.start = 16 * MIB, .end = 16 * MIB + bytes};
    config.regions = &ram;
    config.region_count = 1;
    config.direct_map = (size_t)lend(bytes, MIB) - 16 * MIB;
    return build(config);
}

size_t take(pagemate *pm, size_t count, unsigned flags) {
    size_t first;
    OK(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = count, .flags = flags), &first));
    return first;
}

int filled(const void *first, int byte, size_t count) {
    const unsigned char *bytes = first;
    return count == 0 || (*bytes == (unsigned char)byte && !memcmp(bytes, bytes + 1, count - 1));
}

void expect_restored(pagemate *pm, size_t free) {
    pagemate_shrink(pm);
    OK(pagemate_check(pm));
    EQUAL(pagemate_free_page_count(pm), free);
}

int main(void) {
    for (current = 0; current < test_count; current++) {
        tests[current].run();
        while (loan_count > 0) free(loans[--loan_count]);
    }
    printf("%zu tests passed\n", test_count);
    return test_count == 0;
}
