/* The room that a heap has, gives back and is given. */
#include "rig.h"

/* Frame numbers of `over_memory`. */
#define BASE (16 * MIB / PAGE)

/* An allocator over the first `bytes` of 8 MiB that are mapped from frame BASE on. */
static pagemate *over_part(pagemate_config config, size_t bytes) {
    pagemate_region ram = {.start = 16 * MIB, .end = 16 * MIB + bytes};
    config.regions = &ram;
    config.region_count = 1;
    config.direct_map = (size_t)lend(8 * MIB, MIB) - 16 * MIB;
    return build(config);
}

static int add(pagemate *pm, unsigned node, size_t first, size_t count) {
    size_t bytes;
    OK(pagemate_metadata_bytes_to_add(pm, first, count, &bytes));
    return pagemate_add_range(pm, node, first, count, lend(bytes + 1, 1), bytes);
}

TEST(the_largest_request_is_served_until_no_byte_is_free) {
    EQUAL(pagemate_free_bytes(NULL) + pagemate_largest_request(NULL), 0);
    EACH_ENGINE(engine) {
        pagemate *pm = over_frames((pagemate_config){.engine = engine}, 64);
        EQUAL(pagemate_free_bytes(pm) + pagemate_largest_request(pm), 0);

        pm = over_memory((pagemate_config){.engine = engine}, 2 * MIB);
        EQUAL(pagemate_free_bytes(pm), 2 * MIB);
        CHECK(pagemate_malloc(pm, 64) && pagemate_malloc(pm, 300 * KIB));
        EQUAL(pagemate_free_bytes(pm), 2 * MIB - 300 * KIB - 64);
        for (size_t largest; (largest = pagemate_largest_request(pm)) > 0;) {
            CHECK(!pagemate_malloc(pm, largest + PAGE + 8));
            CHECK(pagemate_malloc(pm, largest));
        }
        EQUAL(pagemate_free_bytes(pm), 0);
    }
}

TEST(idle_slabs_are_given_up_for_any_request_for_pages) {
    unsigned urgencies[] = {0, PAGEMATE_NO_WAIT, PAGEMATE_ATOMIC, PAGEMATE_RECLAIMER};
    pagemate_reserves reserves = SIZED(pagemate_reserves, .min_free_kbytes = 64);
    EACH_ENGINE(engine) {
        for (size_t turn = 0; turn < 2 * LENGTH(urgencies); turn++) {
            pagemate *pm = over_memory((pagemate_config){.engine = engine}, MIB);
            if (!engine && turn % 2) OK(pagemate_set_reserves(pm, &reserves));
            OK(pagemate_free(pm, pagemate_malloc(pm, 1000)));
            while (pagemate_alloc_pages(pm, 1, urgencies[turn / 2])) continue;
            pagemate_shrink(pm);
            CHECK(!pagemate_alloc_pages(pm, 1, urgencies[turn / 2]));
        }
        pagemate *pm = over_memory((pagemate_config){.engine = engine}, MIB);
        pagemate_request all = SIZED(pagemate_request, .count = MIB / PAGE, .frame = BASE,
                                     .flags = PAGEMATE_AT | PAGEMATE_NO_WAIT);
        size_t first;
        OK(pagemate_free(pm, pagemate_malloc(pm, 1000)));
        OK(pagemate_frames_alloc(pm, &all, &first));
    }
}

TEST(a_refused_range_changes_nothing_and_its_metadata_stays_the_callers) {
    EACH_ENGINE(engine) {
        pagemate *pm = over_part((pagemate_config){.engine = engine, .nodes = engine ? 0 : 2}, MIB);
        void *metadata = lend(256 * KIB, 1);
        unsigned seed = engine;
        for (int turn = 0; turn < 200; turn++) {
            seed = seed * 1103515245 + 12345;
            size_t count = 300 + (seed >> 16) % 1000, first = BASE + 256, bytes = 256 * KIB;
            unsigned node = 0;
            if (turn % 4 == 0) first -= 1 + (seed >> 8) % 256; /* managed in part */
            if (turn % 4 == 1) node = 1;                       /* absent, or not the pageblock's */
            if (turn % 4 == 2) count = 0;
            if (turn % 4 == 3) {
                OK(pagemate_metadata_bytes_to_add(pm, first, count, &bytes));
                bytes--;
            }
            CHECK(pagemate_add_range(pm, node, first, count, metadata, bytes) < 0);
            CHECK(filled(metadata, 0xee, 256 * KIB));
            EQUAL(pagemate_free_bytes(pm), MIB);
        }
        OK(add(pm, 0, BASE + 256, 7 * 256));
        void *object = pagemate_malloc(pm, 8 * MIB);
        CHECK(object);
        OK(pagemate_free(pm, object));
        expect_restored(pm, 8 * 256);
    }
}

TEST(frames_that_were_offlined_can_be_added_again_with_new_ones) {
    pagemate *pm = over_part((pagemate_config){0}, 4 * MIB);
    OK(pagemate_offline(pm, BASE + 512, 512));
    EQUAL(pagemate_free_bytes(pm), 2 * MIB);
    OK(add(pm, 0, BASE + 512, 3 * 512));
    CHECK(pagemate_malloc(pm, 8 * MIB));
}

TEST(a_region_that_is_offline_still_holds_its_metadata) {
    pagemate *pm = pagemate_create_in(lend(MIB, 1), MIB);
    char *region = lend(2 * MIB, 2 * MIB);
    size_t before = pagemate_free_page_count(pm);
    OK(pagemate_add_region(pm, region, 2 * MIB));
    size_t added = pagemate_free_page_count(pm) - before;
    OK(pagemate_offline(pm, (size_t)region / PAGE + 512 - added, added));
    EQUAL(pagemate_add_region(pm, region, 2 * MIB), PAGEMATE_E_ALREADY_MANAGED);
    expect_restored(pm, before);
}
