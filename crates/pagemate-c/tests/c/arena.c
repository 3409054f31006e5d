/* The arena. These tests also run against the build that has no other part. */
#include "rig.h"

#define WORD sizeof(void *)

static pagemate_arena *arena_of(size_t bytes) {
    pagemate_arena *arena = pagemate_arena_create_in(lend(bytes, 1), bytes, NULL);
    CHECK(arena);
    return arena;
}

TEST(an_arena_starts_in_little_memory_of_any_alignment_or_writes_nothing) {
    size_t least = (WORD == 8 ? 1843 : 614) + 12 * WORD;
    for (size_t skew = 0; skew < 16; skew++) {
        char *base = (char *)lend(least + skew, 16) + skew;
        size_t length = 0;
        pagemate_arena *arena;
        while (!(arena = pagemate_arena_create_in(base, length, NULL))) {
            CHECK(filled(base, 0xee, least) && ++length <= least);
        }
        CHECK(pagemate_arena_malloc(arena, 3 * WORD));
        CHECK(filled(base + length, 0xee, least - length));
        OK(pagemate_arena_check(arena));
    }
    CHECK(!pagemate_arena_create_in(NULL, MIB, NULL));
    CHECK(!pagemate_arena_create_in(lend(16, 1), SIZE_MAX, NULL));
}

TEST(an_arena_serves_the_malloc_family) {
    pagemate_arena *arena = arena_of(32 * KIB);
    size_t before = pagemate_arena_free_bytes(arena);
    char *zeros = pagemate_arena_calloc(arena, 10, 30);
    char *page = pagemate_arena_aligned_alloc(arena, PAGE, 100);
    CHECK(filled(zeros, 0, 300) && (size_t)zeros % (2 * WORD) == 0);
    CHECK(page && (size_t)page % PAGE == 0);
    CHECK(pagemate_arena_usable_size(arena, page) >= 100);

    memset(zeros, 5, 300);
    zeros = pagemate_arena_realloc(arena, zeros, 9000);
    CHECK(!pagemate_arena_realloc(arena, zeros, 32 * KIB));
    CHECK(!pagemate_arena_realloc(arena, zeros, SIZE_MAX));
    CHECK(filled(zeros, 5, 300));
    CHECK(pagemate_arena_realloc(arena, zeros, 10) == zeros);
    CHECK(!pagemate_arena_realloc(arena, zeros, 0));
    OK(pagemate_arena_free(arena, pagemate_arena_realloc(arena, NULL, 1)));
    OK(pagemate_arena_free(arena, page));
    OK(pagemate_arena_free(arena, NULL));

    CHECK(!pagemate_arena_malloc(arena, 0) && !pagemate_arena_malloc(arena, SIZE_MAX));
    CHECK(!pagemate_arena_calloc(arena, SIZE_MAX / 2 + 2, 2));
    CHECK(!pagemate_arena_aligned_alloc(arena, 24, 8) && !pagemate_arena_aligned_alloc(arena, 0, 8));
    EQUAL(pagemate_arena_free_bytes(arena), before);
    CHECK(pagemate_arena_malloc(arena, pagemate_arena_largest_request(arena)));
    EQUAL(pagemate_arena_free_bytes(arena), 0);
}

TEST(an_arena_joins_regions_and_refuses_memory_that_it_has) {
    char *base = lend(8 * KIB, 16);
    pagemate_arena *arena = pagemate_arena_create_in(base, 4 * KIB, NULL);
    size_t before = pagemate_arena_largest_request(arena);
    EQUAL(pagemate_arena_add_region(arena, base, 200), PAGEMATE_E_BAD_SETTING);
    EQUAL(pagemate_arena_add_region(arena, base + 3 * KIB, 2 * KIB), PAGEMATE_E_BAD_SETTING);
    EQUAL(pagemate_arena_add_region(arena, base + 4 * KIB, 8), PAGEMATE_E_METADATA_TOO_SMALL);
    EQUAL(pagemate_arena_add_region(arena, NULL, KIB), PAGEMATE_E_BAD_ARGUMENT);
    OK(pagemate_arena_add_region(arena, base + 4 * KIB, 4 * KIB));
    EQUAL(pagemate_arena_largest_request(arena), before + 4 * KIB);
}

TEST(an_arena_names_bad_frees_bad_handles_and_damage) {
    pagemate_arena *arena = arena_of(4 * KIB);
    char *object = pagemate_arena_malloc(arena, 100), *next = pagemate_arena_malloc(arena, 100);
    EQUAL(pagemate_arena_free(arena, object + 32), PAGEMATE_E_INTERIOR_FREE);
    EQUAL(pagemate_arena_free(arena, &object), PAGEMATE_E_WILD_FREE);
    EQUAL(pagemate_arena_free(NULL, object), PAGEMATE_E_BAD_ARGUMENT);
    EQUAL(pagemate_arena_check(lend(WORD, WORD)), PAGEMATE_E_BAD_ARGUMENT);
    OK(pagemate_arena_free(arena, object));
    EQUAL(pagemate_arena_free(arena, object), PAGEMATE_E_DOUBLE_FREE);
    EQUAL(pagemate_arena_usable_size(arena, object), 0);
    OK(pagemate_arena_check(arena));
    next[-1] ^= 1;
    EQUAL(pagemate_arena_check(arena), PAGEMATE_E_BROKEN);
}

struct host {
    size_t depth, locks;
};

static size_t disable(void *host) { return ((struct host *)host)->depth++; }

static void restore(void *host, size_t saved) { ((struct host *)host)->depth = saved; }

static int try_lock(void *context, size_t *word) {
    struct host *host = context;
    CHECK(host->depth == 1 && *word == 0);
    host->locks++;
    return (int)(*word = 1);
}

static void lock(void *host, size_t *word) { try_lock(host, word); }

static void unlock(void *host, size_t *word) {
    CHECK(((struct host *)host)->depth == 1 && *word == 1);
    *word = 0;
}

TEST(an_arena_takes_the_hosts_lock_once_a_call_with_interrupts_off) {
    struct host host = {0, 0};
    pagemate_platform platform =
        SIZED(pagemate_platform, .context = &host, .disable_interrupts = disable,
              .restore_interrupts = restore, .lock = lock, .try_lock = try_lock);
    pagemate_arena *arena;
    CHECK(!pagemate_arena_create_in(lend(4 * KIB, 1), 4 * KIB, &platform));
    platform.unlock = unlock;
    arena = pagemate_arena_create_in(lend(4 * KIB, 1), 4 * KIB, &platform);
    host.locks = 0;
    OK(pagemate_arena_free(arena, pagemate_arena_malloc(arena, 10)));
    CHECK(host.locks == 2 && host.depth == 0);
}
