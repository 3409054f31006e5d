/* Threads that free what others have allocated. */
#define _POSIX_C_SOURCE 200112L
#include <pthread.h>
#include <sched.h>

#include "rig.h"

#define THREADS 4

/* Starts every allocation. The rest is filled with the low byte of the size. */
struct label {
    size_t size, pages;
};

static pagemate *shared;
static struct label *slots[256];

static void release(struct label *label) {
    if (!label) return;
    CHECK(filled(label + 1, (int)label->size, label->size - sizeof *label));
    OK(label->pages ? pagemate_free_pages(shared, label, label->pages)
                    : pagemate_free(shared, label));
}

static void *churn(void *seed) {
    uint32_t state = (uint32_t)(size_t)seed;
    for (int round = 0; round < 10000; round++) {
        state = state * 1664525 + 1013904223;
        uint32_t dice = state >> 8;
        size_t size = sizeof(struct label) + (dice >> 8) % (dice % 16 ? 500 : 65000);
        size_t pages = dice % 3 ? 0 : (size + PAGE - 1) / PAGE;
        struct label *label =
            pages ? pagemate_alloc_pages(shared, pages, 0) : pagemate_malloc(shared, size);
        CHECK(label);
        *label = (struct label){size, pages};
        memset(label + 1, (int)size, size - sizeof *label);
        release(__atomic_exchange_n(&slots[state >> 24], label, __ATOMIC_ACQ_REL));
        if (round % 2500 == 0) {
            pagemate_shrink(shared);
            OK(pagemate_check(shared));
        }
    }
    return NULL;
}

static void run_threads(pagemate *pm) {
    size_t free = pagemate_free_page_count(pm);
    pthread_t threads[THREADS];
    shared = pm;
    for (size_t i = 0; i < THREADS; i++) OK(pthread_create(&threads[i], NULL, churn, (void *)i));
    for (size_t i = 0; i < THREADS; i++) OK(pthread_join(threads[i], NULL));
    for (size_t i = 0; i < LENGTH(slots); i++) release(slots[i]);
    memset(slots, 0, sizeof slots);
    expect_restored(pm, free);
}

TEST(threads_share_a_one_call_allocator) {
    run_threads(pagemate_create_in(lend(32 * MIB, PAGE), 32 * MIB));
}

static size_t this_cpu(void *context) {
    static __thread size_t number;
    if (!number) number = __atomic_add_fetch((size_t *)context, 1, __ATOMIC_RELAXED);
    return number % THREADS;
}

static int try_lock(void *context, size_t *word) {
    (void)context;
    return !__atomic_exchange_n(word, 1, __ATOMIC_ACQUIRE);
}

static void lock(void *context, size_t *word) {
    while (!try_lock(context, word)) sched_yield();
}

static void unlock(void *context, size_t *word) {
    (void)context;
    __atomic_store_n(word, 0, __ATOMIC_RELEASE);
}

TEST(threads_share_every_engine_under_the_hosts_locks) {
    size_t cpus_seen = 0;
    pagemate_platform platform = SIZED(pagemate_platform, .context = &cpus_seen, .cpu = this_cpu,
                                       .lock = lock, .try_lock = try_lock, .unlock = unlock);
    EACH_ENGINE(engine) {
        pagemate_config config = {.engine = engine, .cpus = THREADS, .platform = &platform};
        run_threads(over_memory(config, 16 * MIB));
    }
}
