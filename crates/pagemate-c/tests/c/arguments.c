/* Null, foreign and meaningless arguments. */
#include "rig.h"

#define BAD(call) EQUAL(call, PAGEMATE_E_BAD_ARGUMENT)

static void refuse_as_allocator(pagemate *pm) {
    size_t word;
    char text[8];
    pagemate_cache *cache;
    pagemate_region ram = {.end = MIB};
    CHECK(!pagemate_alloc_pages(pm, 1, 0) && !pagemate_malloc(pm, 8) && !pagemate_calloc(pm, 1, 8));
    CHECK(!pagemate_aligned_alloc(pm, 8, 8) && !pagemate_alloc_with(pm, 8, 8, 0));
    CHECK(!pagemate_realloc(pm, NULL, 8) && !pagemate_realloc(pm, text, 8));
    EQUAL(pagemate_free_page_count(pm) + pagemate_usable_size(pm, text), 0);
    pagemate_shrink(pm);
    pagemate_drain(pm);
    BAD(pagemate_heap_metadata_bytes(pm, &ram, 1, &word));
    BAD(pagemate_heap_build(pm, &ram, 1, text, sizeof text));
    BAD(pagemate_free_pages(pm, text, 1));
    BAD(pagemate_free(pm, text));
    BAD(pagemate_verify(pm, text));
    BAD(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 1), &word));
    BAD(pagemate_frames_free(pm, 0, NULL));
    BAD(pagemate_frames_free_sized(pm, 0, 1));
    BAD(pagemate_frames_free_range(pm, 0, 1));
    BAD(pagemate_set_reserves(pm, NULL));
    BAD(pagemate_background_step(pm, 0));
    BAD(pagemate_cache_new(pm, &SIZED(pagemate_cache_settings, .name = "a", .size = 8), &cache));
    BAD(pagemate_metadata_bytes_to_add(pm, 0, 1, &word));
    BAD(pagemate_add_range(pm, 0, 0, 1, text, sizeof text));
    BAD(pagemate_add_region(pm, text, sizeof text));
    BAD(pagemate_offline(pm, 0, 1));
    BAD(pagemate_online(pm, 0, 1));
    BAD(pagemate_compact(pm, NULL));
    BAD(pagemate_move_to_node(pm, 0, 0, NULL));
    BAD(pagemate_check(pm));
    BAD(pagemate_get_stats(pm, &SIZED(pagemate_stats, )));
    BAD(pagemate_get_heap_stats(pm, &SIZED(pagemate_heap_stats, )));
    BAD(pagemate_get_zone_info(pm, 0, &SIZED(pagemate_zone_info, )));
    BAD(pagemate_get_free_blocks(pm, &word, 1));
    BAD(pagemate_report(pm, PAGEMATE_REPORT_BUDDYINFO, text, sizeof text));
}

static void refuse_as_cache(pagemate_cache *cache) {
    CHECK(!pagemate_cache_alloc(cache, 0) && !pagemate_cache_shrink(cache));
    BAD(pagemate_cache_free(cache, &cache));
    BAD(pagemate_get_cache_info(cache, &SIZED(pagemate_cache_info, )));
    BAD(pagemate_cache_destroy(cache));
}

TEST(every_call_refuses_a_null_or_foreign_handle) {
    pagemate *pm = over_memory((pagemate_config){0}, MIB);
    pagemate_cache *cache;
    OK(pagemate_cache_new(pm, &SIZED(pagemate_cache_settings, .name = "a", .size = 8), &cache));
    void *copy = memcpy(lend(64, 8), pm, 64);
    void *handles[] = {NULL, lend(8, 8), (char *)pm + 1, copy};
    for (size_t i = 0; i < LENGTH(handles); i++) {
        refuse_as_allocator(handles[i]);
        refuse_as_cache(handles[i]);
    }
    refuse_as_allocator((void *)cache);
    refuse_as_cache((void *)pm);
    OK(pagemate_cache_destroy(cache));
    refuse_as_cache(cache);
    expect_restored(pm, 256);
}

TEST(null_pointers_and_unknown_flags_are_refused) {
    pagemate *pm = over_memory((pagemate_config){0}, MIB);
    pagemate_cache *cache;
    size_t word;
    BAD(pagemate_metadata_bytes(NULL, &word));
    BAD(pagemate_metadata_bytes(&SIZED(pagemate_config, ), NULL));
    BAD(pagemate_build(&SIZED(pagemate_config, ), NULL, MIB, &pm));
    BAD(pagemate_build_in_place(NULL, &pm));
    BAD(pagemate_frames_alloc(pm, NULL, &word));
    BAD(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 1), NULL));
    BAD(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 1, .align = 3), &word));
    BAD(pagemate_frames_free_range(pm, SIZE_MAX, 2));
    BAD(pagemate_cache_new(pm, &SIZED(pagemate_cache_settings, .size = 8), &cache));
    BAD(pagemate_cache_new(pm, &SIZED(pagemate_cache_settings, .name = "a", .size = 8), NULL));
    BAD(pagemate_add_range(pm, 0, 1, 1, NULL, MIB));
    BAD(pagemate_add_region(pm, NULL, MIB));
    BAD(pagemate_get_stats(pm, NULL));
    BAD(pagemate_get_free_blocks(pm, NULL, 4));
    BAD(pagemate_report(pm, PAGEMATE_REPORT_BUDDYINFO, NULL, 8));
    BAD(pagemate_report(pm, 99, NULL, 0));
    static const unsigned flags[] = {1u << 31, PAGEMATE_NO_HEAP, PAGEMATE_AT | PAGEMATE_BELOW,
                                     PAGEMATE_MOVABLE | PAGEMATE_RECLAIMABLE,
                                     PAGEMATE_ATOMIC | PAGEMATE_HIGH};
    for (size_t i = 0; i < LENGTH(flags); i++) {
        pagemate_request request = SIZED(pagemate_request, .count = 1, .flags = flags[i]);
        BAD(pagemate_frames_alloc(pm, &request, &word));
        CHECK(!pagemate_alloc_pages(pm, 1, flags[i]) && !pagemate_alloc_with(pm, 1, 8, flags[i]));
    }
    expect_restored(pm, 256);
}

/* Whatever the answer, it comes without a panic, and the allocator stays sound. */
TEST(extreme_numbers_are_answered) {
    static const size_t numbers[] = {0, 1, 4096, 4351, SIZE_MAX / PAGE, SIZE_MAX / 2,
                                     SIZE_MAX / 2 + 1, SIZE_MAX - 1, SIZE_MAX};
    static const unsigned places[] = {0, PAGEMATE_AT, PAGEMATE_BELOW, PAGEMATE_CONTIGUOUS,
                                      PAGEMATE_CONTIGUOUS | PAGEMATE_AT};
    EACH_ENGINE(engine) {
        pagemate *pm = over_memory((pagemate_config){.engine = engine}, MIB);
        for (size_t i = 0; i < LENGTH(numbers) * LENGTH(numbers); i++) {
            size_t a = numbers[i / LENGTH(numbers)], b = numbers[i % LENGTH(numbers)], word;
            for (size_t j = 0; j < 2 * LENGTH(places); j++) {
                pagemate_request request = SIZED(pagemate_request, .count = b, .frame = a,
                                                 .align = j % 2 * a, .flags = places[j / 2]);
                if (pagemate_frames_alloc(pm, &request, &word) == 0) {
                    OK(pagemate_frames_free_sized(pm, word, b));
                }
            }
            CHECK(pagemate_frames_free(pm, a, NULL) < 0);
            CHECK(pagemate_frames_free_sized(pm, a, b) < 0);
            CHECK(pagemate_frames_free_range(pm, a, b) < 0);
            CHECK(pagemate_free_pages(pm, (void *)a, b) < 0);
            CHECK(a == 0 || pagemate_free(pm, (void *)a) < 0);
            CHECK(pagemate_add_range(pm, 0, a, b, &word, 0) < 0);
            CHECK(pagemate_move_to_node(pm, a, (unsigned)b, NULL) < 0);
            CHECK(pagemate_online(pm, a, b) < 0);
            if (pagemate_offline(pm, a, b) == 0) OK(pagemate_online(pm, a, b));
            pagemate_cache *cache;
            pagemate_cache_settings odd =
                SIZED(pagemate_cache_settings, .name = "", .size = a, .align = b);
            if (pagemate_cache_new(pm, &odd, &cache) == 0) OK(pagemate_cache_destroy(cache));
        }
        expect_restored(pm, 256);
    }
}

static size_t no_interrupts(void *context) { return (size_t)context; }

TEST(a_bad_description_is_refused_with_its_cause) {
    const pagemate_region backwards = {.start = 2, .end = 1}, far = {.end = MIB, .node = 64};
    const pagemate_platform half = SIZED(pagemate_platform, .disable_interrupts = no_interrupts);
    const struct {
        pagemate_config config;
        int code;
    } cases[] = {
        {{.region_count = 1}, PAGEMATE_E_BAD_ARGUMENT},
        {{.regions = &backwards, .region_count = 1}, PAGEMATE_E_BAD_ARGUMENT},
        {{.regions = &far, .region_count = 1}, PAGEMATE_E_NO_SUCH_NODE},
        {{.tasks_in_hooks = 65536}, PAGEMATE_E_LIMIT},
        {{.cpus = 1025}, PAGEMATE_E_LIMIT},
        {{.nodes = 65}, PAGEMATE_E_LIMIT},
        {{.top_frames = 1 << 19}, PAGEMATE_E_LIMIT},
        {{.page_size = 3000}, PAGEMATE_E_BAD_SETTING},
        {{.direct_map = 1}, PAGEMATE_E_BAD_SETTING},
        {{.engine = PAGEMATE_ENGINE_LINUX + 1}, PAGEMATE_E_BAD_SETTING},
        {{.cache_batch = 3}, PAGEMATE_E_BAD_SETTING},
        {{.platform = &half}, PAGEMATE_E_BAD_SETTING},
        {{.highmem_from = MIB}, PAGEMATE_E_BAD_SETTING},
        {{.engine = PAGEMATE_ENGINE_LIST, .dma_below = MIB}, PAGEMATE_E_UNSUPPORTED},
    };
    for (size_t i = 0; i < LENGTH(cases); i++) {
        pagemate_config config = cases[i].config;
        size_t bytes;
        config.struct_size = sizeof config;
        EQUAL(pagemate_metadata_bytes(&config, &bytes), cases[i].code);
    }
}

TEST(structs_of_a_newer_header_are_understood) {
    pagemate *pm = over_frames((pagemate_config){0}, 16);
    struct {
        pagemate_request known;
        uint64_t newer;
    } request = {{.struct_size = sizeof request, .count = 1}, 0};
    struct {
        pagemate_stats known;
        uint64_t newer;
    } stats = {{.struct_size = sizeof stats}, 7};
    size_t first;
    OK(pagemate_frames_alloc(pm, &request.known, &first));
    request.newer = 1;
    EQUAL(pagemate_frames_alloc(pm, &request.known, &first), PAGEMATE_E_UNSUPPORTED);
    request.known.struct_size = 0;
    BAD(pagemate_frames_alloc(pm, &request.known, &first));
    OK(pagemate_get_stats(pm, &stats.known));
    CHECK(stats.known.struct_size == sizeof stats && stats.known.free == 15 && stats.newer == 0);
}

TEST(every_code_has_a_name) {
    for (int code = PAGEMATE_E_BROKEN; code < 0; code++) {
        OK(strncmp(pagemate_error_name(code), "PAGEMATE_E_", 11));
        CHECK(strcmp(pagemate_error_text(code), pagemate_error_text(1)));
    }
    OK(strcmp(pagemate_error_name(PAGEMATE_E_DOUBLE_FREE), "PAGEMATE_E_DOUBLE_FREE"));
    OK(strcmp(pagemate_error_text(PAGEMATE_E_DOUBLE_FREE), "double free"));
    OK(strcmp(pagemate_error_name(-1000), "unknown"));
}
