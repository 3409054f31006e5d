/* Named caches, and debug mode. */
#include "rig.h"

static pagemate_cache *new_cache(pagemate *pm, pagemate_cache_settings settings) {
    pagemate_cache *cache;
    settings.struct_size = sizeof settings;
    OK(pagemate_cache_new(pm, &settings, &cache));
    return cache;
}

static void construct(void *context, void *object) {
    ++*(size_t *)context;
    memset(object, 0x42, 200);
}

TEST(a_cache_constructs_once_and_reuses_the_last_freed_object) {
    EACH_ENGINE(engine) {
        pagemate *pm = over_memory((pagemate_config){.engine = engine}, 4 * MIB);
        size_t constructed = 0;
        pagemate_cache *tasks = new_cache(
            pm, (pagemate_cache_settings){.name = "task", .size = 200, .align = 64,
                                          .constructor = construct, .context = &constructed});
        pagemate_cache *files = new_cache(pm, (pagemate_cache_settings){.name = "f", .size = 200});
        void *objects[100];
        for (size_t i = 0; i < LENGTH(objects); i++) {
            objects[i] = pagemate_cache_alloc(tasks, i % 2 ? PAGEMATE_ATOMIC : 0);
            CHECK(objects[i] && (size_t)objects[i] % 64 == 0 && filled(objects[i], 0x42, 200));
        }
        OK(pagemate_cache_free(tasks, objects[7]));
        CHECK(pagemate_cache_alloc(tasks, 0) == objects[7]);
        EQUAL(pagemate_cache_free(files, objects[7]), PAGEMATE_E_WRONG_CACHE);

        pagemate_cache_info info = SIZED(pagemate_cache_info, );
        OK(pagemate_get_cache_info(tasks, &info));
        CHECK(info.live_objects == 100 && info.slots == constructed && info.slot_size == 256);
        char text[16384];
        CHECK(pagemate_report(pm, PAGEMATE_REPORT_SLABINFO, text, sizeof text) > 0);
        CHECK(strstr(text, "\ntask "));

        EQUAL(pagemate_cache_destroy(tasks), PAGEMATE_E_BUSY);
        for (size_t i = 0; i < LENGTH(objects); i++) OK(pagemate_free(pm, objects[i]));
        CHECK(pagemate_cache_shrink(tasks) > 0);
        OK(pagemate_cache_destroy(tasks));
        OK(pagemate_cache_destroy(files));
        expect_restored(pm, 1024);
    }
}

struct misuse {
    int code;
    const void *address;
};

static void note(void *context, int code, const void *address) {
    *(struct misuse *)context = (struct misuse){code, address};
}

TEST(debug_mode_tells_the_hook_of_every_misuse) {
    struct misuse last = {0};
    pagemate_hooks hooks = SIZED(pagemate_hooks, .context = &last, .on_misuse = note);
    pagemate *pm = over_memory((pagemate_config){.hooks = &hooks, .flags = PAGEMATE_DEBUG}, MIB);
    char *first = pagemate_malloc(pm, 64), *second = pagemate_malloc(pm, 64);
    OK(pagemate_free(pm, first));
    OK(pagemate_free(pm, second));
    EQUAL(pagemate_free(pm, first), PAGEMATE_E_DOUBLE_FREE);
    CHECK(last.code == PAGEMATE_E_DOUBLE_FREE && last.address == first);
    second[3] = 1;
    CHECK(first = pagemate_malloc(pm, 64));
    CHECK(last.code == PAGEMATE_E_USE_AFTER_FREE && last.address == second);
    first[pagemate_usable_size(pm, first)] = 1;
    EQUAL(pagemate_free(pm, first), PAGEMATE_E_RED_ZONE);
    CHECK(last.code == PAGEMATE_E_RED_ZONE && last.address == first);
}
