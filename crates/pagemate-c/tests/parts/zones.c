/* An archive of zones and the heap, and of no other part. */
#include "../c/rig.h"

static int refusal(pagemate_config config) {
    pagemate_region ram = {.end = MIB};
    pagemate *pm;
    config.struct_size = sizeof config;
    config.regions = &ram;
    config.region_count = 1;
    config.flags = PAGEMATE_NO_HEAP;
    return pagemate_build(&config, lend(MIB, 1), MIB, &pm);
}

static void wake(void *context, unsigned node) { (void)context, (void)node; }

TEST(set_up_refuses_what_was_left_out) {
    pagemate_hooks hooks = SIZED(pagemate_hooks, .wake = wake);
    EQUAL(refusal((pagemate_config){.hooks = &hooks}), PAGEMATE_E_UNSUPPORTED);
    EACH_ENGINE(engine) {
        int wanted = engine == PAGEMATE_ENGINE_ZONES ? 0 : PAGEMATE_E_UNSUPPORTED;
        EQUAL(refusal((pagemate_config){.engine = engine}), wanted);
    }
}

TEST(pages_come_from_an_idle_heap_without_the_policies) {
    pagemate *pm = over_memory((pagemate_config){0}, MIB);
    size_t free = pagemate_free_page_count(pm), taken = 0;
    for (size_t size = 8; size <= 2048; size *= 2) OK(pagemate_free(pm, pagemate_malloc(pm, size)));
    CHECK(pagemate_free_page_count(pm) < free);
    while (pagemate_alloc_pages(pm, 1, 0)) taken++;
    EQUAL(taken, free);
}

TEST(reserves_need_no_policies) {
    pagemate_reserves reserves = SIZED(pagemate_reserves, .min_free_kbytes = 40);
    pagemate *pm = over_memory((pagemate_config){.reserves = &reserves}, MIB);
    while (pagemate_alloc_pages(pm, 1, 0)) continue;
    EQUAL(pagemate_free_page_count(pm), 10);
    CHECK(pagemate_alloc_pages(pm, 1, PAGEMATE_ATOMIC));
}
