/* pagemate_create_in, and the calls that deal in pointers. */
#include "rig.h"

static pagemate *arena(size_t bytes) {
    pagemate *pm = pagemate_create_in(lend(bytes, MIB), bytes);
    CHECK(pm);
    return pm;
}

TEST(a_region_that_is_too_small_is_left_untouched) {
    static const size_t lengths[] = {0, 1, 8, 15, 23, PAGE, PAGE + 1};
    char *bytes = lend(4 * PAGE, PAGE);
    for (size_t i = 0; i < LENGTH(lengths); i++) CHECK(!pagemate_create_in(bytes + 64, lengths[i]));
    CHECK(!pagemate_create_in(NULL, MIB));
    CHECK(!pagemate_create_in(bytes, SIZE_MAX));
    CHECK(filled(bytes, 0xee, 4 * PAGE));
}

TEST(a_small_region_is_either_refused_or_usable) {
    for (size_t length = 2 * PAGE; length < 256 * KIB; length += 5000) {
        char *bytes = lend(length, 16);
        pagemate *pm = pagemate_create_in(bytes, length);
        CHECK(pm ? pagemate_malloc(pm, 64) != NULL : filled(bytes, 0xee, length));
    }
}

TEST(metadata_takes_at_most_a_quarter_and_every_other_page_is_served) {
    char *bytes = lend(8 * MIB, 4 * MIB);
    for (size_t length = 256 * KIB; length <= 4 * MIB; length *= 2) {
        /* The last offset makes it straddle two pageblocks. */
        const size_t offsets[] = {0, 1, PAGE - 1, 2 * MIB - 128 * KIB};
        for (size_t i = 0; i < LENGTH(offsets); i++) {
            char *base = (char *)memset(bytes, 0xee, 8 * MIB) + offsets[i], *page;
            pagemate *pm = pagemate_create_in(base, length);
            size_t free = pagemate_free_page_count(pm), served = 0;
            CHECK(free >= length / PAGE * 3 / 4);
            CHECK(page = pagemate_alloc_pages(pm, free, 0));
            OK(pagemate_free_pages(pm, page, free));
            for (; (page = pagemate_alloc_pages(pm, 1, 0)); served++) {
                EQUAL((size_t)page % PAGE, 0);
                memset(page, 0, PAGE);
            }
            EQUAL(served, free);
            expect_restored(pm, 0);
            CHECK(filled(bytes, 0xee, offsets[i]));
            CHECK(filled(base + length, 0xee, 8 * MIB - offsets[i] - length));
        }
    }
}

TEST(pages_and_large_objects_cost_exactly_their_pages) {
    pagemate *pm = arena(16 * MIB);
    size_t free = pagemate_free_page_count(pm);
    static const size_t counts[] = {1, 2, 5, 16, 17, 512, 1024, 1025, 2048};
    for (size_t i = 0; i < LENGTH(counts); i++) {
        size_t count = counts[i];
        char *first = pagemate_alloc_pages(pm, count, PAGEMATE_ZEROED);
        CHECK(first && filled(first, 0, count * PAGE));
        if (count <= 1024 && !(count & (count - 1))) EQUAL((size_t)first % (count * PAGE), 0);
        EQUAL(pagemate_free_page_count(pm), free - count);
        OK(pagemate_free_pages(pm, memset(first, 1, count * PAGE), count));
        if (count < 16) continue;
        CHECK(first = pagemate_malloc(pm, count * PAGE));
        EQUAL(pagemate_free_page_count(pm), free - count);
        EQUAL(pagemate_usable_size(pm, first), count * PAGE);
        OK(pagemate_free(pm, first));
    }
    expect_restored(pm, free);
}

TEST(a_large_power_of_two_is_served_where_no_aligned_block_is_free) {
    pagemate *pm = pagemate_create_in((char *)lend(MIB, MIB) + 320 * KIB, 384 * KIB);
    size_t free = pagemate_free_page_count(pm);
    char *object = pagemate_malloc(pm, 256 * KIB);
    CHECK(object);
    memset(object, 7, 256 * KIB);
    CHECK(pagemate_realloc(pm, object, 128 * KIB) == object);
    EQUAL(pagemate_free_page_count(pm), free - 32);
    CHECK(pagemate_realloc(pm, object, 256 * KIB) == object);
    CHECK(filled(object, 7, 128 * KIB));
    EQUAL(pagemate_free_page_count(pm), free - 64);
}

TEST(bad_page_frees_are_named_and_change_nothing) {
    pagemate *pm = arena(MIB);
    char *first = pagemate_alloc_pages(pm, 5, 0), *object = pagemate_malloc(pm, 64 * KIB);
    size_t free = pagemate_free_page_count(pm);
    EQUAL(pagemate_free_pages(pm, first, 4), PAGEMATE_E_WRONG_SIZE);
    EQUAL(pagemate_free_pages(pm, first, SIZE_MAX), PAGEMATE_E_WRONG_SIZE);
    EQUAL(pagemate_free_pages(pm, first, 0), PAGEMATE_E_ZERO_SIZE);
    EQUAL(pagemate_free_pages(pm, first + PAGE, 4), PAGEMATE_E_INTERIOR_FREE);
    EQUAL(pagemate_free_pages(pm, first + 1, 5), PAGEMATE_E_INTERIOR_FREE);
    EQUAL(pagemate_free_pages(pm, lend(PAGE, PAGE), 1), PAGEMATE_E_WILD_FREE);
    EQUAL(pagemate_free_pages(pm, object, 16), PAGEMATE_E_HELD_BY_HEAP);
    EQUAL(pagemate_free_pages(pm, NULL, 1), PAGEMATE_E_BAD_ARGUMENT);
    EQUAL(pagemate_free(pm, first), PAGEMATE_E_WILD_FREE);
    expect_restored(pm, free);
    OK(pagemate_free_pages(pm, first, 5));
    EQUAL(pagemate_free_pages(pm, first, 5), PAGEMATE_E_DOUBLE_FREE);
    expect_restored(pm, free + 5);
}

TEST(bad_object_frees_are_named_and_change_nothing) {
    pagemate *pm = arena(MIB), *other = arena(MIB);
    size_t free = pagemate_free_page_count(pm);
    OK(pagemate_free(pm, NULL));
    EQUAL(pagemate_free(pm, &free), PAGEMATE_E_WILD_FREE);
    EQUAL(pagemate_free(pm, pm), PAGEMATE_E_WILD_FREE);
    for (size_t size = 24; size < 400 * KIB; size *= 4) {
        char *object = pagemate_malloc(pm, size);
        EQUAL(pagemate_free(other, object), PAGEMATE_E_WILD_FREE);
        EQUAL(pagemate_free(pm, object + 8), PAGEMATE_E_INTERIOR_FREE);
        EQUAL(pagemate_usable_size(pm, object + 8), 0);
        CHECK(!pagemate_realloc(pm, object + 8, 10) && !pagemate_realloc(pm, object + 8, 64 * KIB));
        OK(pagemate_verify(pm, object));
        OK(pagemate_free(pm, object));
        EQUAL(pagemate_verify(pm, object), PAGEMATE_E_DOUBLE_FREE);
        EQUAL(pagemate_free(pm, object), PAGEMATE_E_DOUBLE_FREE);
    }
    expect_restored(pm, free);
}

TEST(objects_are_aligned) {
    pagemate *pm = arena(16 * MIB);
    size_t free = pagemate_free_page_count(pm);
    for (size_t align = 1; align <= 2 * MIB; align *= 2) {
        const size_t sizes[] = {1, 100, align, align + 1, 64 * KIB};
        for (size_t i = 0; i < LENGTH(sizes); i++) {
            void *object = pagemate_aligned_alloc(pm, align, sizes[i]);
            CHECK(object && pagemate_usable_size(pm, object) >= sizes[i]);
            EQUAL((size_t)object % align, 0);
            EQUAL((size_t)object % (sizes[i] > 8 ? 16 : 1), 0);
            OK(pagemate_free(pm, object));
        }
    }
    CHECK(!pagemate_aligned_alloc(pm, 0, 8) && !pagemate_aligned_alloc(pm, 24, 8));
    CHECK(!pagemate_aligned_alloc(pm, SIZE_MAX / 2 + 1, 8));
    expect_restored(pm, free);
}

TEST(realloc_keeps_the_bytes_that_both_sizes_share) {
    static const size_t sizes[] = {1, 64, 1024, 5000, 64 * KIB, 70000, 128 * KIB, MIB};
    for (size_t page = PAGE; page <= 64 * KIB; page *= 16) {
        pagemate *pm = over_memory((pagemate_config){.page_size = page}, 32 * MIB);
        size_t free = pagemate_free_page_count(pm);
        for (size_t i = 0; i < LENGTH(sizes) * LENGTH(sizes); i++) {
            size_t from = sizes[i / LENGTH(sizes)], to = sizes[i % LENGTH(sizes)];
            void *object = memset(pagemate_realloc(pm, NULL, from), (int)i, from);
            CHECK(object = pagemate_realloc(pm, object, to));
            CHECK(filled(object, (int)i, from < to ? from : to));
            CHECK(pagemate_usable_size(pm, object) >= to);
            CHECK(!pagemate_realloc(pm, object, 0));
        }
        expect_restored(pm, free);
    }
}

TEST(impossible_sizes_fail_and_the_old_block_stays_valid) {
    static const size_t sizes[] = {SIZE_MAX, SIZE_MAX - 7, SIZE_MAX - 4095, SIZE_MAX / 2 + 1, MIB};
    pagemate *pm = arena(MIB);
    size_t free = pagemate_free_page_count(pm);
    void *object = memset(pagemate_malloc(pm, 100), 5, 100);
    for (size_t i = 0; i < LENGTH(sizes); i++) {
        CHECK(!pagemate_malloc(pm, sizes[i]) && !pagemate_aligned_alloc(pm, 64, sizes[i]));
        CHECK(!pagemate_calloc(pm, sizes[i], 2) && !pagemate_alloc_pages(pm, sizes[i], 0));
        CHECK(!pagemate_realloc(pm, object, sizes[i]) && filled(object, 5, 100));
    }
    CHECK(!pagemate_malloc(pm, 0) && !pagemate_aligned_alloc(pm, 8, 0));
    CHECK(!pagemate_alloc_pages(pm, 0, 0));
    OK(pagemate_free(pm, object));
    CHECK(pagemate_calloc(pm, 10, 10) == object && filled(object, 0, 100));
    OK(pagemate_free(pm, object));
    expect_restored(pm, free);
}

TEST(pages_are_taken_back_from_the_heap_before_a_request_fails) {
    EACH_ENGINE(engine) {
        pagemate *pm = over_memory((pagemate_config){.engine = engine}, MIB);
        for (size_t size = 8; size <= 2048; size *= 2) {
            OK(pagemate_free(pm, pagemate_malloc(pm, size)));
        }
        CHECK(pagemate_free_page_count(pm) < 256);
        CHECK(pagemate_alloc_pages(pm, 256, 0));
    }
}

TEST(a_region_can_be_added) {
    pagemate *pm = arena(256 * KIB);
    char *more = lend(2 * MIB, PAGE);
    EQUAL(pagemate_add_region(pm, more, 23), PAGEMATE_E_METADATA_TOO_SMALL);
    CHECK(filled(more, 0xee, 2 * MIB) && !pagemate_malloc(pm, MIB));
    OK(pagemate_add_region(pm, more + 1, 2 * MIB - 1));
    size_t free = pagemate_free_page_count(pm);
    char *object = pagemate_malloc(pm, MIB);
    CHECK(object > more && object <= more + MIB);
    /* Its front is in use, and must not be set up afresh. */
    EQUAL(pagemate_add_region(pm, more + 1, 2 * MIB - 1), PAGEMATE_E_ALREADY_MANAGED);
    OK(pagemate_free(pm, object));
    expect_restored(pm, free);
}
