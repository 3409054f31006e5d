/* Memory that is lent to movable requests until a driver claims it. */
#include "rig.h"

static int follow(void *context, size_t from, size_t count, size_t to) {
    size_t *page = context;
    CHECK(from == *page && count == 1);
    *page = to;
    return 1;
}

TEST(a_claim_moves_the_borrower_out) {
    pagemate_region regions[] = {{0, 32 * MIB, 0, 0}, {20 * MIB, 24 * MIB, 0, PAGEMATE_REUSABLE}};
    size_t page, first, lowest = 20 * MIB / PAGE, count = 4 * MIB / PAGE;
    pagemate_hooks hooks = SIZED(pagemate_hooks, .context = &page, .move_frames = follow);
    pagemate *pm = build(SIZED(pagemate_config, .regions = regions, .region_count = 2,
                               .flags = PAGEMATE_NO_HEAP, .hooks = &hooks));
    size_t pinned = take(pm, 1, 0);
    page = take(pm, 1, PAGEMATE_MOVABLE);
    CHECK(page - lowest < count && pinned - lowest >= count);

    pagemate_request request = SIZED(pagemate_request, .count = count);
    OK(pagemate_claim_reusable(pm, &request, &first));
    CHECK(first == lowest && page - lowest >= count);
    EQUAL(pagemate_claim_reusable(pm, &request, &first), PAGEMATE_E_EXHAUSTED);
    EQUAL(pagemate_claim_reusable(pm, &request, NULL), PAGEMATE_E_BAD_ARGUMENT);
    OK(pagemate_frames_free(pm, lowest, NULL));
    expect_restored(pm, 32 * MIB / PAGE - 2);
}
