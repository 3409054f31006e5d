/* CPUs that own their caches. One thread plays them all. */
#include <stddef.h>

#include "rig.h"

static struct {
    size_t cpu, locks, held, fences;
    int can_fence;
} host;

static size_t this_cpu(void *context) {
    (void)context;
    return host.cpu;
}

static int try_lock(void *context, size_t *word) {
    (void)context;
    CHECK(!*word);
    host.locks++, host.held++;
    return (int)(*word = 1);
}

static void lock(void *context, size_t *word) { try_lock(context, word); }

static void unlock(void *context, size_t *word) {
    (void)context;
    host.held--, *word = 0;
}

static int fence_others(void *context) {
    (void)context;
    EQUAL(host.held, 0);
    host.fences++;
    return host.can_fence;
}

static pagemate *with_platform_of(size_t struct_size) {
    pagemate_platform platform = SIZED(pagemate_platform, .cpu = this_cpu, .lock = lock,
                                       .try_lock = try_lock, .unlock = unlock,
                                       .fence_others = fence_others);
    platform.struct_size = struct_size;
    host.cpu = host.fences = 0, host.can_fence = 1;
    return over_memory((pagemate_config){.cpus = 2, .platform = &platform}, 16 * MIB);
}

/* The locks that a page and an object take, once the caches are warm. */
static size_t locks_for_a_pair(pagemate *pm) {
    for (int round = 0; round < 2; round++) {
        host.locks = 0;
        OK(pagemate_free(pm, pagemate_malloc(pm, 64)));
        OK(pagemate_free_pages(pm, pagemate_alloc_pages(pm, 1, 0), 1));
    }
    return host.locks;
}

TEST(with_a_fence_the_fast_paths_take_no_lock_and_a_drain_pays) {
    pagemate *pm = with_platform_of(sizeof(pagemate_platform));
    size_t free = pagemate_free_page_count(pm);
    EQUAL(locks_for_a_pair(pm), 0);
    EQUAL(host.fences, 0);

    host.cpu = 1, host.can_fence = 0;
    EQUAL(pagemate_drain_cpu(pm, 0), PAGEMATE_E_BUSY);
    CHECK(pagemate_free_page_count(pm) < free);
    host.can_fence = 1;
    OK(pagemate_drain_cpu(pm, 0));
    EQUAL(pagemate_free_page_count(pm), free);
    while (pagemate_malloc(pm, 3000)) continue;
    OK(pagemate_check(pm));
}

TEST(a_platform_from_before_the_fence_takes_locks) {
    pagemate *pm = with_platform_of(offsetof(pagemate_platform, fence_others));
    EQUAL(locks_for_a_pair(pm), 4);
    pagemate_drain(pm);
    EQUAL(host.fences, 0);
}
