/* Free-page reporting. */
#include "rig.h"

#define PAGEBLOCKS 100

struct host {
    char told[PAGEBLOCKS];
    int agrees;
};

static int tell(void *context, const pagemate_extent *extents, size_t count) {
    struct host *host = context;
    for (const pagemate_extent *it = extents; it < extents + count && host->agrees; it++)
        for (size_t block = it->first / 512; block < (it->first + it->count) / 512; block++)
            EQUAL(host->told[block]++, 0);
    return host->agrees;
}

TEST(free_pageblocks_are_reported_once) {
    pagemate *pm = over_frames(SIZED(pagemate_config, .cache_batch = 1), PAGEBLOCKS * 512);
    struct host host = {.agrees = 0};
    size_t page = take(pm, 1, 0), reported, total = 0;
    EQUAL(pagemate_report_free(pm, NULL, &host, &reported), PAGEMATE_E_BAD_ARGUMENT);
    OK(pagemate_report_free(pm, tell, &host, &reported));
    EQUAL(reported, 0);

    host.agrees = 1;
    do {
        OK(pagemate_report_free(pm, tell, &host, &reported));
        CHECK(reported <= PAGEMATE_REPORT_PAGEBLOCKS * 512);
        total += reported;
    } while (reported > 0);
    EQUAL(total, (PAGEBLOCKS - 1) * 512);
    EQUAL(host.told[page / 512], 0);

    OK(pagemate_frames_free(pm, page, NULL));
    OK(pagemate_report_free(pm, tell, &host, NULL));
    CHECK(filled(host.told, 1, PAGEBLOCKS));
    expect_restored(pm, PAGEBLOCKS * 512);

    pm = over_frames(SIZED(pagemate_config, .engine = PAGEMATE_ENGINE_LIST), 512);
    EQUAL(pagemate_report_free(pm, tell, &host, NULL), PAGEMATE_E_UNSUPPORTED);
}
