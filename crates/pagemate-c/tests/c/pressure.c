/* Reserves, the hooks of the slow path, compaction and hotplug. */
#include "rig.h"

#define FRAMES 4096

/* A page cache that owns single movable frames, and the calls that it has had. */
struct owner {
    char owns[2 * FRAMES];
    int pinned;
    size_t woken, direct, background, last_words;
};

static void wake(void *context, unsigned node) {
    EQUAL(node, 0);
    ((struct owner *)context)->woken++;
}

static size_t reclaim(void *context, pagemate *pm, const pagemate_shortage *shortage) {
    struct owner *owner = context;
    size_t freed = 0;
    CHECK(shortage->struct_size == sizeof *shortage && shortage->zone == PAGEMATE_ZONE_NORMAL);
    owner->direct += shortage->cause == PAGEMATE_CAUSE_DIRECT;
    owner->background += shortage->cause == PAGEMATE_CAUSE_BACKGROUND;
    for (size_t frame = 0; frame < FRAMES && freed < shortage->frames; frame++) {
        if (!owner->owns[frame]) continue;
        OK(pagemate_frames_free(pm, frame, NULL));
        owner->owns[frame] = 0;
        freed++;
    }
    return freed;
}

static int move_frames(void *context, size_t from, size_t count, size_t to) {
    struct owner *owner = context;
    if (owner->pinned || count != 1 || !owner->owns[from]) return 0;
    CHECK(!owner->owns[to]);
    owner->owns[from] = 0;
    owner->owns[to] = 1;
    return 1;
}

static void add_frames(pagemate *pm, unsigned node, size_t first, size_t count) {
    size_t bytes;
    OK(pagemate_metadata_bytes_to_add(pm, first, count, &bytes));
    void *metadata = lend(bytes, 1);
    EQUAL(pagemate_add_range(pm, node, first, count, metadata, bytes - 1),
          PAGEMATE_E_METADATA_TOO_SMALL);
    OK(pagemate_add_range(pm, node, first, count, metadata, bytes));
}

static int grow_once(void *context, pagemate *pm, size_t count) {
    EQUAL(count, 16);
    if (((struct owner *)context)->last_words++ == 0) add_frames(pm, 0, 1024, 16);
    return 1;
}

/* Takes movable frames with `flags` until that fails, and returns why. */
static int fill(pagemate *pm, struct owner *owner, unsigned flags) {
    pagemate_request one = SIZED(pagemate_request, .count = 1, .flags = PAGEMATE_MOVABLE | flags);
    size_t frame;
    int code;
    while ((code = pagemate_frames_alloc(pm, &one, &frame)) == 0) owner->owns[frame] = 1;
    return code;
}

TEST(urgent_requests_dip_into_the_reserves) {
    struct owner owner = {0};
    pagemate_config config = {.reserves = &SIZED(pagemate_reserves, .min_free_kbytes = 1024)};
    pagemate *pm = over_frames(config, FRAMES);
    EQUAL(fill(pm, &owner, 0), PAGEMATE_E_WATERMARK);
    EQUAL(pagemate_free_page_count(pm), 256);
    EQUAL(fill(pm, &owner, PAGEMATE_HIGH), PAGEMATE_E_WATERMARK);
    EQUAL(pagemate_free_page_count(pm), 128);
    EQUAL(fill(pm, &owner, PAGEMATE_ATOMIC), PAGEMATE_E_WATERMARK);
    EQUAL(pagemate_free_page_count(pm), 96);
    OK(pagemate_set_reserves(pm, NULL));
    EQUAL(fill(pm, &owner, 0), PAGEMATE_E_EXHAUSTED);
}

TEST(reclaim_runs_for_callers_that_can_wait_and_in_the_background) {
    struct owner owner = {0};
    pagemate_hooks hooks =
        SIZED(pagemate_hooks, .context = &owner, .wake = wake, .reclaim = reclaim);
    pagemate_config config = {.hooks = &hooks, .reserves = &SIZED(pagemate_reserves, )};
    pagemate *pm = over_frames(config, FRAMES);
    EQUAL(fill(pm, &owner, PAGEMATE_NO_WAIT), PAGEMATE_E_WATERMARK);
    CHECK(owner.woken == 1 && owner.direct == 0);
    take(pm, 1, 0);
    CHECK(owner.direct > 0 && owner.background == 0);
    int again;
    while ((again = pagemate_background_step(pm, 0)) == 1) continue;
    OK(again);
    pagemate_zone_info zone = SIZED(pagemate_zone_info, );
    pagemate_drain(pm);
    OK(pagemate_get_zone_info(pm, 0, &zone));
    CHECK(owner.background > 0 && zone.free >= zone.high && zone.high > zone.min);
    EQUAL(pagemate_background_step(pm, 1), PAGEMATE_E_NO_SUCH_NODE);
}

TEST(the_last_hook_can_add_memory_but_not_loop_for_ever) {
    struct owner owner = {0};
    pagemate_hooks hooks = SIZED(pagemate_hooks, .context = &owner, .out_of_memory = grow_once);
    pagemate *pm = over_frames((pagemate_config){.hooks = &hooks}, 8);
    size_t first;
    EQUAL(take(pm, 16, 0), 1024);
    EQUAL(pagemate_frames_alloc(pm, &SIZED(pagemate_request, .count = 16), &first),
          PAGEMATE_E_EXHAUSTED);
    CHECK(owner.last_words > 1 && owner.last_words < 100);
}

TEST(frames_move_for_compaction_hotplug_and_another_node) {
    struct owner owner = {0};
    pagemate_hooks hooks = SIZED(pagemate_hooks, .context = &owner, .move_frames = move_frames);
    pagemate *pm = over_frames((pagemate_config){.hooks = &hooks, .nodes = 2}, FRAMES);
    pagemate_stats stats = SIZED(pagemate_stats, );
    size_t moved, to;
    fill(pm, &owner, 0);
    for (size_t frame = 0; frame < FRAMES; frame++) {
        if (frame % 4 == 0) continue;
        OK(pagemate_frames_free(pm, frame, NULL));
        owner.owns[frame] = 0;
    }
    owner.pinned = 1;
    EQUAL(pagemate_offline(pm, 0, 512), PAGEMATE_E_IMMOVABLE);
    owner.pinned = 0;
    OK(pagemate_offline(pm, 0, 512));
    CHECK(filled(owner.owns, 0, 512));
    expect_restored(pm, FRAMES * 3 / 4 - 512);
    OK(pagemate_compact(pm, &moved));
    OK(pagemate_get_stats(pm, &stats));
    CHECK(moved > 0 && stats.moved >= moved + 128 && stats.largest_free >= 512);
    OK(pagemate_online(pm, 0, 512));

    add_frames(pm, 1, FRAMES, FRAMES);
    OK(pagemate_move_to_node(pm, (char *)memchr(owner.owns, 1, FRAMES) - owner.owns, 1, &to));
    CHECK(to >= FRAMES && owner.owns[to]);
    for (size_t frame = 0; frame < 2 * FRAMES; frame++) {
        if (owner.owns[frame]) OK(pagemate_frames_free(pm, frame, NULL));
    }
    expect_restored(pm, 2 * FRAMES);
}

TEST(every_engine_takes_more_frames) {
    EACH_ENGINE(engine) {
        pagemate *pm = over_frames((pagemate_config){.engine = engine}, 512);
        add_frames(pm, 0, 512, 512);
        EQUAL(pagemate_add_range(pm, 0, 1000, 100, lend(MIB, 1), MIB), PAGEMATE_E_ALREADY_MANAGED);
        EQUAL(take(pm, 1024, 0), 0);
        EQUAL(pagemate_compact(pm, NULL), engine ? PAGEMATE_E_UNSUPPORTED : 0);
    }
}
