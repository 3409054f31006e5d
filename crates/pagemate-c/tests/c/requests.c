/* What a request can ask and forbid, and programs that were built against the first header. */
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <stddef.h>

#include "rig.h"

struct calls {
    size_t restriction, moves, last_words;
};

static size_t note_shortage(void *context, pagemate *pm, const pagemate_shortage *shortage) {
    (void)pm;
    ((struct calls *)context)->restriction = shortage->restriction;
    return 0;
}

static int note_move(void *context, size_t from, size_t count, size_t to) {
    (void)from, (void)count, (void)to;
    ((struct calls *)context)->moves++;
    return 0;
}

static int note_last_word(void *context, pagemate *pm, size_t count) {
    (void)pm, (void)count;
    ((struct calls *)context)->last_words++;
    return 0;
}

TEST(hooks_are_told_of_a_restriction_or_skipped) {
    const unsigned both = PAGEMATE_NO_FS | PAGEMATE_NO_IO;
    const struct {
        unsigned safe_under, flags, told;
        int moves, last_word;
    } cases[] = {
        {0, 0, 0, 1, 1},
        {0, PAGEMATE_NO_FS, PAGEMATE_NO_FS, 0, 0},
        {PAGEMATE_NO_FS, PAGEMATE_NO_FS, PAGEMATE_NO_FS, 1, 1},
        {PAGEMATE_NO_FS, PAGEMATE_NO_IO, both, 0, 0},
        {PAGEMATE_NO_IO, PAGEMATE_NO_IO | PAGEMATE_NO_RETRY, both, 1, 0},
        {0, PAGEMATE_OPPORTUNISTIC, 99, 0, 0},
    };
    for (size_t at = 0; at < LENGTH(cases); at++) {
        struct calls calls = {99, 0, 0};
        pagemate_hooks hooks =
            SIZED(pagemate_hooks, .context = &calls, .reclaim = note_shortage,
                  .move_frames = note_move, .out_of_memory = note_last_word,
                  .safe_under = cases[at].safe_under);
        pagemate *pm = over_frames((pagemate_config){.hooks = &hooks}, 64);
        for (size_t frame = 0; frame < 64; frame++) take(pm, 1, PAGEMATE_MOVABLE);
        for (size_t frame = 0; frame < 64; frame += 2) OK(pagemate_frames_free(pm, frame, NULL));
        pagemate_request request = SIZED(pagemate_request, .count = 2, .flags = cases[at].flags);
        size_t first;
        EQUAL(pagemate_frames_alloc(pm, &request, &first), PAGEMATE_E_FRAGMENTED);
        EQUAL(calls.restriction, cases[at].told);
        EQUAL(calls.moves > 0, cases[at].moves);
        EQUAL(calls.last_words, cases[at].last_word);
    }
}

TEST(the_heap_passes_a_restriction_on) {
    struct calls calls = {99, 0, 0};
    pagemate_hooks hooks = SIZED(pagemate_hooks, .context = &calls, .reclaim = note_shortage);
    pagemate *pm = over_memory((pagemate_config){.hooks = &hooks}, MIB);
    while (pagemate_alloc_with(pm, 8, 1000, PAGEMATE_NO_FS)) continue;
    EQUAL(calls.restriction, PAGEMATE_NO_FS);
}

TEST(a_run_keeps_to_its_boundary_and_its_lowest_frame) {
    pagemate *pm = over_frames((pagemate_config){0}, 64);
    pagemate_request request = SIZED(pagemate_request, .count = 10, .boundary = 16, .lowest = 9,
                                     .frame = 48, .flags = PAGEMATE_BELOW);
    size_t first;
    for (size_t wanted = 16; wanted < 48; wanted += 16) {
        OK(pagemate_frames_alloc(pm, &request, &first));
        EQUAL(first, wanted);
    }
    EQUAL(pagemate_frames_alloc(pm, &request, &first), PAGEMATE_E_FRAGMENTED);
    request.boundary = 12;
    EQUAL(pagemate_frames_alloc(pm, &request, &first), PAGEMATE_E_BAD_ARGUMENT);
}

static int all_held;
static int try_word(void *context, size_t *word) {
    (void)context;
    return !all_held && !*word && ++*word;
}
static void take_word(void *context, size_t *word) { CHECK(try_word(context, word)); }
static void release_word(void *context, size_t *word) { (void)context, *word = 0; }

TEST(a_call_that_must_not_wait_says_that_it_is_busy) {
    pagemate_platform platform =
        SIZED(pagemate_platform, .lock = take_word, .try_lock = try_word, .unlock = release_word);
    pagemate *pm = over_frames((pagemate_config){.platform = &platform}, 64);
    pagemate_request request = SIZED(pagemate_request, .count = 3);
    size_t first, other, count;
    OK(pagemate_frames_try_alloc(pm, &request, &first));
    all_held = 1;
    EQUAL(pagemate_frames_try_alloc(pm, &request, &other), PAGEMATE_E_BUSY);
    EQUAL(pagemate_frames_try_free(pm, first, &count), PAGEMATE_E_BUSY);
    all_held = 0;
    OK(pagemate_frames_try_free(pm, first, &count));
    EQUAL(count, 3);
    expect_restored(pm, 64);
}

#ifndef FREESTANDING /* That build knows no threads. */
static void *take_what_is_allowed(void *pm) {
    pagemate_request request = SIZED(pagemate_request, .count = 1);
    size_t first;
    while (pagemate_frames_alloc(pm, &request, &first) == 0) continue;
    return NULL;
}

/* Its first caller waits for a second thread, which then calls it too, if there is room. */
static size_t start_another(void *calls, pagemate *pm, const pagemate_shortage *shortage) {
    pthread_t other;
    (void)shortage;
    if (++*(int *)calls == 1) {
        OK(pthread_create(&other, NULL, take_what_is_allowed, pm));
        OK(pthread_join(other, NULL));
    }
    return 0;
}

TEST(threads_without_a_task_callback_are_told_apart) {
    for (int room = 1; room <= 2; room++) {
        int calls = 0;
        pagemate_platform platform = SIZED(pagemate_platform, .context = NULL);
        pagemate_hooks hooks = SIZED(pagemate_hooks, .context = &calls, .reclaim = start_another);
        pagemate_reserves reserves = SIZED(pagemate_reserves, .min_free_kbytes = 40);
        pagemate *pm = over_frames((pagemate_config){.platform = &platform, .hooks = &hooks,
                                                     .reserves = &reserves,
                                                     .tasks_in_hooks = (size_t)room}, 64);
        take_what_is_allowed(pm);
        EQUAL(pagemate_free_page_count(pm), 10);
        EQUAL(calls, room);
    }
}
#endif

/* A copy of a struct as far as the first header knew it, with nothing behind it. */
static void *as_released(const void *whole, size_t size) {
    size_t *copy = memcpy(lend(size, 8), whole, size);
    *copy = size;
    return copy;
}

TEST(structs_of_the_first_header_are_understood) {
    struct calls calls = {99, 0, 0};
    pagemate_hooks hooks = {.context = &calls, .out_of_memory = note_last_word};
    pagemate_region ram = {.end = 8 * PAGE};
    pagemate_config whole = {.regions = &ram, .region_count = 1, .flags = PAGEMATE_NO_HEAP,
                             .hooks = as_released(&hooks, offsetof(pagemate_hooks, safe_under))};
    pagemate_config *config = as_released(&whole, offsetof(pagemate_config, tasks_in_hooks));
    pagemate_request eight = {.count = 8};
    pagemate_request *request = as_released(&eight, offsetof(pagemate_request, boundary));
    pagemate *pm;
    size_t bytes, first;
    OK(pagemate_metadata_bytes(config, &bytes));
    OK(pagemate_build(config, lend(bytes, 1), bytes, &pm));
    OK(pagemate_frames_alloc(pm, request, &first));
    EQUAL(pagemate_frames_alloc(pm, request, &first), PAGEMATE_E_EXHAUSTED);
    EQUAL(calls.last_words, 1);
}

TEST(a_struct_may_end_at_any_word_after_its_first_size) {
    const size_t first_size = offsetof(pagemate_request, boundary);
    pagemate *pm = over_frames((pagemate_config){0}, 16);
    /* Three frames cannot keep within a boundary of two, and no frame is as high as `lowest`. */
    pagemate_request three = {.count = 3, .boundary = 2, .lowest = 99};
    size_t first, up_to_lowest = offsetof(pagemate_request, lowest);
    CHECK(pagemate_frames_alloc(pm, as_released(&three, up_to_lowest), &first) < 0);
    three.boundary = 4;
    for (size_t size = first_size - sizeof(size_t); size < sizeof three; size++) {
        int code = pagemate_frames_alloc(pm, as_released(&three, size), &first);
        EQUAL(code, size == first_size || size == up_to_lowest ? 0 : PAGEMATE_E_BAD_ARGUMENT);
    }
    EQUAL(pagemate_free_page_count(pm), 10);
}

TEST(a_long_map_is_sorted_and_loses_only_its_bad_pages) {
    enum { BAD = 20000 };
    pagemate_region *regions = lend((BAD + 1) * sizeof *regions, 8);
    for (uint64_t at = 0; at < BAD; at++) {
        uint64_t start = (at * 7919 % BAD * 3 + 1) * PAGE;
        regions[at] = (pagemate_region){.start = start, .end = start + 1, .reserved = 1};
    }
    regions[BAD] = (pagemate_region){.end = 3 * BAD * PAGE};
    OK(pagemate_sort_regions(regions, BAD + 1));
    for (size_t at = 0; at < BAD; at++) CHECK(regions[at].start < regions[at + 1].start);
    pagemate_config config = {.regions = regions, .region_count = BAD + 1, .flags = PAGEMATE_NO_HEAP};
    expect_restored(build(config), 2 * BAD);
}
