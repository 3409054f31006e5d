/* Set-up from a memory map, requests for frames, the platform's callbacks, and reports. */
#include "rig.h"

TEST(every_engine_serves_each_usable_frame_of_an_untidy_map) {
    const pagemate_region map[] = {
        {40 * PAGE, 48 * PAGE, 0, 1},     {8 * PAGE, 16 * PAGE, 0, 1}, {0, 64 * PAGE + 100, 0, 0},
        {12 * PAGE, 20 * PAGE - 1, 0, 1}, {PAGE, 30 * PAGE, 0, 0},
    };
    EACH_ENGINE(engine) {
        pagemate *pm = build((pagemate_config){.regions = map, .region_count = LENGTH(map),
                                               .engine = engine, .flags = PAGEMATE_NO_HEAP});
        uint64_t seen = 0;
        size_t first;
        for (int i = 0; i < 44; i++) seen |= (uint64_t)1 << take(pm, 1, 0);
        CHECK(seen == 0xffff00fffff000ff);
        EQUAL(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 1), &first),
              PAGEMATE_E_EXHAUSTED);
        CHECK(!pagemate_malloc(pm, 8) && !pagemate_alloc_pages(pm, 1, 0));
    }
}

static size_t running_cpu(void *context) { return *(size_t *)context; }

TEST(the_linux_engine_is_told_of_types_and_cpus) {
    size_t cpu = 0;
    const pagemate_platform platform = SIZED(pagemate_platform, .context = &cpu, .cpu = running_cpu);
    pagemate_config config = {.engine = PAGEMATE_ENGINE_LINUX, .platform = &platform, .cpus = 2};
    pagemate *pm = over_frames(config, 65536);
    size_t first = take(pm, 1, PAGEMATE_MOVABLE);
    EQUAL(take(pm, 1, 0), first + 1024);
    cpu = 1;
    EQUAL(take(pm, 1, PAGEMATE_MOVABLE), first + 15);
}

TEST(every_engine_charges_exactly_and_frees_any_run) {
    EACH_ENGINE(engine) {
        pagemate *pm = over_frames((pagemate_config){.engine = engine}, 64);
        size_t first = take(pm, 5, 0), count;
        EQUAL(pagemate_free_page_count(pm), 59);
        OK(pagemate_frames_free_range(pm, first + 1, 2));
        OK(pagemate_frames_free(pm, first + 3, &count));
        EQUAL(count, 2);
        OK(pagemate_frames_free_sized(pm, first, 1));
        pagemate_request at = SIZED(pagemate_request, .count = 3, .frame = 7, .flags = PAGEMATE_AT);
        OK(pagemate_frames_alloc(pm, &at, &first));
        EQUAL(first, 7);
        EQUAL(pagemate_frames_alloc(pm, &at, &first), PAGEMATE_E_OCCUPIED);
        at.flags = PAGEMATE_BELOW;
        OK(pagemate_frames_alloc(pm, &at, &first));
        CHECK(first + 3 <= 7);
        OK(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 1, .align = 32), &first));
        EQUAL(first, 32);
        EQUAL(take(pm, 31, 0), 33);
        expect_restored(pm, 26);
    }
}

TEST(metadata_can_be_carved_and_a_heap_can_come_later) {
    EACH_ENGINE(engine) {
        char *bytes = lend(2 * MIB, PAGE);
        pagemate_region ram = {.start = MIB, .end = 3 * MIB};
        pagemate_config config =
            SIZED(pagemate_config, .regions = &ram, .region_count = 1, .engine = engine,
                  .direct_map = (size_t)bytes - MIB, .flags = PAGEMATE_NO_HEAP);
        pagemate *pm = NULL;
        size_t needed;
        OK(pagemate_metadata_bytes(&config, &needed));
        EQUAL(pagemate_build(&config, bytes, needed - 1, &pm), PAGEMATE_E_METADATA_TOO_SMALL);
        CHECK(!pm && filled(bytes, 0xee, 2 * MIB));
        OK(pagemate_build_in_place(&config, &pm));
        size_t front = 512 - pagemate_free_page_count(pm);
        CHECK(front > 0 && front < 16 && filled(bytes + front * PAGE, 0xee, (512 - front) * PAGE));

        OK(pagemate_heap_metadata_bytes(pm, &ram, 1, &needed));
        char *metadata = bytes + take(pm, needed / PAGE + 1, 0) * PAGE - MIB;
        OK(pagemate_heap_build(pm, &ram, 1, metadata, needed));
        EQUAL(pagemate_heap_build(pm, &ram, 1, metadata, needed), PAGEMATE_E_ALREADY_MANAGED);
        size_t free = pagemate_free_page_count(pm);
        OK(pagemate_free(pm, memset(pagemate_malloc(pm, 100), 1, 100)));
        expect_restored(pm, free);
    }
}

TEST(no_pointer_leads_to_high_memory) {
    pagemate_region all = {.start = 16 * MIB, .end = 32 * MIB}, low = all;
    low.end = 20 * MIB;
    char *mapped = lend(4 * MIB, PAGE), *page;
    pagemate *pm = build((pagemate_config){.regions = &all, .region_count = 1,
                                           .direct_map = (size_t)mapped - 16 * MIB,
                                           .highmem_from = low.end, .flags = PAGEMATE_NO_HEAP});
    size_t bytes, served = 0;
    OK(pagemate_heap_metadata_bytes(pm, &low, 1, &bytes));
    OK(pagemate_heap_build(pm, &low, 1, lend(bytes, 1), bytes));
    CHECK(!pagemate_alloc_pages(pm, 1, PAGEMATE_ZONE_HIGHMEM));
    for (; (page = pagemate_alloc_pages(pm, 1, served % 2 ? PAGEMATE_MOVABLE : 0)); served++) {
        CHECK(page >= mapped && page < mapped + 4 * MIB);
    }
    CHECK(served == 1024 && !pagemate_malloc(pm, 8));
    CHECK(take(pm, 1, PAGEMATE_ZONE_HIGHMEM) >= low.end / PAGE);
}

static size_t read_cpu(void *context) { return *(size_t *)context; }

TEST(requests_go_to_their_zone_and_node) {
    const pagemate_region map[] = {{0, 32 * MIB, 0, 0}, {32 * MIB, 64 * MIB, 1, 0}};
    const uint8_t cpu_nodes[] = {0, 1}, distances[] = {10, 20, 20, 10};
    size_t cpu = 1, first;
    pagemate *pm = build((pagemate_config){
        .regions = map, .region_count = 2, .cpus = 2, .nodes = 2, .cpu_nodes = cpu_nodes,
        .distances = distances, .dma_below = 16 * MIB, .flags = PAGEMATE_NO_HEAP,
        .platform = &SIZED(pagemate_platform, .context = &cpu, .cpu = read_cpu)});
    EQUAL(take(pm, 1, 0) / 4096 / 2, 1);
    EQUAL(take(pm, 1, PAGEMATE_ZONE_DMA) / 4096, 0);
    EQUAL(take(pm, 1, PAGEMATE_PREFER) / 4096, 1);
    cpu = 0;
    EQUAL(take(pm, 1, 0) / 4096, 1);
    OK(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 1, .bind = 2), &first));
    EQUAL(first / 4096 / 2, 1);

    pagemate_zone_info zone = SIZED(pagemate_zone_info, );
    OK(pagemate_get_zone_info(pm, 0, &zone));
    CHECK(zone.kind == PAGEMATE_ZONE_DMA && zone.node == 0 && zone.managed == 4096);
    OK(pagemate_get_zone_info(pm, 2, &zone));
    CHECK(zone.kind == PAGEMATE_ZONE_NORMAL && zone.node == 1 && zone.start == 8192);
    EQUAL(pagemate_get_zone_info(pm, 3, &zone), PAGEMATE_E_NOT_MANAGED);
}

/* One CPU whose interrupt is always pending, and whose handler allocates. */
static struct {
    pagemate *pm;
    size_t masked, in_handler, handled, locks, held;
} core;

static size_t mask(void *context) {
    size_t before = core.masked;
    CHECK(context == &core);
    core.masked = 1;
    return before;
}

static void unmask(void *context, size_t saved) {
    CHECK(context == &core && core.masked);
    core.masked = saved;
    if (core.masked || core.in_handler || !core.pm) return;
    EQUAL(core.held, 0);
    core.in_handler = 1;
    void *object = pagemate_alloc_with(core.pm, 1, 64, PAGEMATE_ATOMIC);
    CHECK(object);
    OK(pagemate_free(core.pm, object));
    OK(pagemate_free_pages(core.pm, pagemate_alloc_pages(core.pm, 1, PAGEMATE_ATOMIC), 1));
    core.in_handler = 0;
    core.handled++;
}

static int try_lock(void *context, size_t *word) {
    CHECK(context == &core && core.masked);
    if (*word) return 0;
    core.locks++;
    *word = ++core.held;
    return 1;
}

static void lock(void *context, size_t *word) { CHECK(try_lock(context, word)); }

static void unlock(void *context, size_t *word) {
    CHECK(context == &core && core.masked);
    EQUAL(*word, core.held--);
    *word = 0;
}

TEST(locks_nest_with_interrupts_off_and_handlers_may_allocate) {
    const pagemate_platform platform =
        SIZED(pagemate_platform, .context = &core, .disable_interrupts = mask,
              .restore_interrupts = unmask, .lock = lock, .try_lock = try_lock, .unlock = unlock);
    EACH_ENGINE(engine) {
        pagemate_config config = {.engine = engine, .platform = &platform, .cpus = 2};
        pagemate *pm = over_memory(config, 16 * MIB);
        void *objects[300];
        core.handled = core.locks = 0;
        core.pm = pm;
        for (size_t i = 0; i < LENGTH(objects); i++) {
            CHECK(objects[i] = pagemate_malloc(pm, i % 2 ? 64 : 1 + 100 * i));
        }
        OK(pagemate_check(pm));
        for (size_t i = 0; i < LENGTH(objects); i++) OK(pagemate_free(pm, objects[i]));
        CHECK(core.handled >= 600 && core.locks >= 600 && !core.masked);
        core.pm = NULL;
        expect_restored(pm, 4096);
    }
}

TEST(statistics_add_up_and_reports_are_cut_as_by_snprintf) {
    EACH_ENGINE(engine) {
        pagemate *pm = over_memory((pagemate_config){.engine = engine}, MIB);
        size_t blocks[8];
        OK(pagemate_get_free_blocks(pm, blocks, LENGTH(blocks)));
        CHECK(blocks[7] == 2 && filled(blocks, 0, 7 * sizeof *blocks));

        CHECK(pagemate_malloc(pm, 64));
        pagemate_stats stats = SIZED(pagemate_stats, );
        pagemate_heap_stats heap = SIZED(pagemate_heap_stats, );
        OK(pagemate_get_stats(pm, &stats));
        OK(pagemate_get_heap_stats(pm, &heap));
        CHECK(stats.managed == 256 && stats.free + heap.held_pages == 256 && heap.used_bytes == 64);
        EQUAL(heap.used_bytes + heap.free_bytes + heap.overhead_bytes, heap.held_pages * PAGE);

        static const char *const words[] = {"Node 0", "Unmovable", "managed", "nr_free_pages",
                                            "Node 0", "Node 0",    "kmalloc-64"};
        for (unsigned report = 0; report <= PAGEMATE_REPORT_SLABINFO; report++) {
            int length = pagemate_report(pm, report, NULL, 0);
            if (engine != PAGEMATE_ENGINE_ZONES && report != PAGEMATE_REPORT_BUDDYINFO &&
                report != PAGEMATE_REPORT_EXTFRAG && report != PAGEMATE_REPORT_SLABINFO) {
                EQUAL(length, PAGEMATE_E_UNSUPPORTED);
                continue;
            }
            char *whole = lend(length + 1, 1), cut[8] = "1234567";
            EQUAL(pagemate_report(pm, report, whole, length + 1), length);
            CHECK(strlen(whole) == (size_t)length && strstr(whole, words[report]));
            EQUAL(pagemate_report(pm, report, cut, 5), length);
            CHECK(!memcmp(cut, whole, 4) && cut[4] == 0 && cut[5] == '6');
        }
    }
}

TEST(the_check_notices_damaged_metadata) {
    pagemate_region ram = {.end = 64 * MIB};
    pagemate_config config =
        SIZED(pagemate_config, .regions = &ram, .region_count = 1, .flags = PAGEMATE_NO_HEAP);
    size_t bytes, damaged = 0;
    pagemate *pm;
    OK(pagemate_metadata_bytes(&config, &bytes));
    char *metadata = lend(bytes, 64), *before = lend(bytes, 64);
    OK(pagemate_build(&config, metadata, bytes, &pm));
    take(pm, 16, 0);
    memcpy(before, metadata, bytes);
    take(pm, 16, 0);
    /* Undo the first byte that the second allocation changed. */
    while (metadata[damaged] == before[damaged]) damaged++;
    metadata[damaged] = before[damaged];
    EQUAL(pagemate_check(pm), PAGEMATE_E_BROKEN);
}
