/* The self-tests. Those of pages write to descriptors only, since a page may not be mapped yet. */
#include <pagemate_pmm.h>
#include <stdio.h>
#include <string.h>

#define LENGTH(array) (sizeof(array) / sizeof *(array))

/* Allocations of these sizes, which end at a 0, and the order in which they are freed. */
static const struct round {
    size_t sizes[4], frees[4];
} rounds[] = {
    {{5, 5, 5}, {0, 1, 2}},
    {{4, 16, 2, 8}, {2, 0, 3, 1}},
    {{1}, {0}},
    {{16384}, {0}},
    {{5, 70, 120}, {0, 1, 2}},
};

/* Allocates n pages and gives each a reference, by which one that is handed out twice shows. */
static struct Page *take(const struct pmm_manager *manager, size_t n) {
    size_t free = manager->nr_free_pages(), i;
    struct Page *base = manager->alloc_pages(n);
    assert(base != NULL && page2ppn(base) + n <= npage);
    assert(manager->nr_free_pages() == free - n);
    for (i = 0; i < n; i++) {
        assert(page_ref(base + i) == 0 && !PageReserved(base + i) && !PageProperty(base + i));
        set_page_ref(base + i, 1);
    }
    return base;
}

static void give(const struct pmm_manager *manager, struct Page *base, size_t n) {
    size_t free = manager->nr_free_pages(), i;
    manager->free_pages(base, n);
    assert(manager->nr_free_pages() == free + n);
    for (i = 0; i < n; i++) assert(page_ref(base + i) == 0 && base[i].flags == 0);
}

static void play(const struct pmm_manager *manager, const struct round *round) {
    struct Page *taken[LENGTH(round->sizes)];
    size_t count, i;
    for (count = 0; count < LENGTH(taken) && round->sizes[count] != 0; count++) {
        taken[count] = take(manager, round->sizes[count]);
    }
    for (i = 0; i < count; i++) {
        give(manager, taken[round->frees[i]], round->sizes[round->frees[i]]);
    }
}

void pagemate_check_pages(const struct pmm_manager *manager, const pagemate *pm,
                          size_t longest_run) {
    size_t before[PAGEMATE_PMM_ORDERS], after[PAGEMATE_PMM_ORDERS], i;
    struct Page *base;
    PAGEMATE_MUST(pagemate_get_free_blocks(pm, before, LENGTH(before)));
    for (i = 0; i < LENGTH(rounds); i++) {
        if (rounds[i].sizes[0] <= longest_run) {
            play(manager, &rounds[i]);
        } else {
            cprintf("pagemate: no region has %u pages, so that round is left out\n",
                    (unsigned)rounds[i].sizes[0]);
        }
    }
    /* An allocation can go back in parts. */
    base = take(manager, 5);
    give(manager, base + 1, 2);
    give(manager, base + 3, 2);
    give(manager, base, 1);
    assert(manager->alloc_pages(manager->nr_free_pages() + 1) == NULL);

    /* Everything has merged again. */
    PAGEMATE_MUST(pagemate_get_free_blocks(pm, after, LENGTH(after)));
    assert(memcmp(before, after, sizeof before) == 0);
    PAGEMATE_MUST(pagemate_check(pm));
}

static size_t free_count(pagemate *pm) {
    pagemate_shrink(pm);
    return pagemate_free_page_count(pm);
}

/* Objects of one size do not overlap, and the one freed last is the next to be handed out. */
static void check_size(pagemate *pm, size_t size) {
    unsigned char *objects[16];
    size_t i;
    for (i = 0; i < LENGTH(objects); i++) {
        objects[i] = pagemate_malloc(pm, size);
        assert(objects[i] != NULL && (uintptr_t)objects[i] % (size > 8 ? 16 : 8) == 0);
        memset(objects[i], i, size);
    }
    for (i = 0; i < LENGTH(objects); i++) {
        assert(objects[i][0] == i && objects[i][size - 1] == i);
        PAGEMATE_MUST(pagemate_free(pm, objects[i]));
        assert(pagemate_malloc(pm, size) == objects[i]);
    }
    for (i = 0; i < LENGTH(objects); i++) PAGEMATE_MUST(pagemate_free(pm, objects[i]));
}

void pagemate_check_objects(pagemate *pm) {
    static const size_t sizes[] = {1, 24, 64, 200, 1024, 2048};
    size_t free = free_count(pm), i;
    void *large;
    for (i = 0; i < LENGTH(sizes); i++) check_size(pm, sizes[i]);
    assert(free_count(pm) == free);

    /* A large object takes exactly its pages. */
    large = pagemate_malloc(pm, 16 * PGSIZE + 1);
    assert(large != NULL && (uintptr_t)large % PGSIZE == 0 && free_count(pm) == free - 17);
    memset(large, 0x5a, 16 * PGSIZE + 1);
    PAGEMATE_MUST(pagemate_free(pm, large));
    assert(pagemate_free(pm, large) == PAGEMATE_E_DOUBLE_FREE);
    assert(free_count(pm) == free);
    PAGEMATE_MUST(pagemate_check(pm));
}
