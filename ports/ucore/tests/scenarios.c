/* What uCore expects of a page manager and of kmalloc. */
#include <string.h>
#include <sync.h>

#include "machine.h"

#define LENGTH(array) (sizeof(array) / sizeof *(array))

/* The descriptors that say that their page is free. */
static size_t unused_descriptors(void) {
    size_t count = 0;
    for (struct Page *page = pages; page2ppn(page) < npage; page++) {
        count += !page->flags && !page->property && !page->ref;
    }
    return count;
}

static void take_and_return_every_page(void) {
    size_t free = manager->nr_free_pages(), taken = 0;
    assert(unused_descriptors() == free);
    for (struct Page *page; (page = manager->alloc_pages(1)); taken++) {
        assert(page_ref(page) == 0 && page->flags == 0 && page2ppn(page) < TOP_FRAME);
        set_page_ref(page, 2);
        /* This would hit any metadata that was handed out. */
        if (taken % 64 == 0 || PageReserved(page - 1)) memset(address_of(page), 0xdd, PGSIZE);
    }
    assert(taken == free && manager->nr_free_pages() == 0);
    /* Each run goes back in one call, however many allocations it was. */
    for (struct Page *page = pages, *end; page2ppn(page) < npage; page = end + 1) {
        for (end = page; page2ppn(end) < npage && page_ref(end) == 2;) end++;
        if (end > page) manager->free_pages(page, end - page);
    }
    assert(manager->nr_free_pages() == free && unused_descriptors() == free);
}

static void one_region(int engine) {
    size_t first = power_on(engine, 128);
    assert(manager->nr_free_pages() == 0);
    add_region(first, npage);
    assert(manager->nr_free_pages() > (npage - first) / 100 * 99);
    finish_boot();
    assert(host_printed(manager->name) && host_printed("   13   8192       1\n"));
    assert(!host_printed("left out"));
    take_and_return_every_page();
}

static void several_regions(int engine) {
    size_t first = power_on(engine, 64), high = FIRST_FRAME + 16 * MIB_PAGES;
    add_region(first, first + 1);
    add_region(first + 3, first + 900);
    add_region(high + 7, high + 3000);
    add_region(high + 3000, high + 3333);
    add_region(npage - 2, npage);
    add_region(first + 901, high - 1);
    finish_boot();
    assert(host_printed("left out") && PageReserved(pa2page((first + 900) * PGSIZE)));
    assert(manager->nr_free_pages() > high + 3333 - first - 224 - 100);
    take_and_return_every_page();
    kmalloc_init();
}

/* x86 must fit its metadata in the first 4 MiB, and RISC-V must stop at KERNTOP. */
static void much_memory(int engine) {
    boot(engine, 256);
    assert(host_printed("above KERNTOP") == (npage > TOP_FRAME));
    take_and_return_every_page();
    kmalloc_init();
}

static void n_pages_cost_n(int engine) {
    static struct Page *taken[130];
    boot(engine, 128);
    size_t free = manager->nr_free_pages();
    for (size_t n = 1; n < LENGTH(taken); n++) {
        assert((taken[n] = manager->alloc_pages(n)) && manager->nr_free_pages() == (free -= n));
    }
    for (size_t n = 1; n < LENGTH(taken); n++) {
        manager->free_pages(taken[n], n);
        assert(manager->nr_free_pages() == (free += n));
    }
    assert(manager->alloc_pages(20000) && manager->nr_free_pages() == free - 20000);
    assert(!manager->alloc_pages(20000) && !manager->alloc_pages((size_t)-1));
}

static void kmalloc_restores_the_counts(int engine) {
    static char *objects[400];
    boot(engine, 128);
    kmalloc_init();
    assert(host_printed("check_slab() succeeded!") && kallocated() == 0);
    assert(kmalloc(300));
    size_t free = manager->nr_free_pages(), bytes = kallocated(), asked = 0;
    for (size_t i = 0; i < LENGTH(objects); i++) {
        assert((objects[i] = kmalloc(i * i / 2)));
        memset(objects[i], i, i * i / 2);
        asked += i * i / 2;
    }
    assert(kallocated() >= bytes + asked && manager->nr_free_pages() <= free - asked / PGSIZE);
    for (size_t i = 0; i < LENGTH(objects); i++) {
        assert(i < 2 || (objects[i][0] == (char)i && objects[i][i * i / 2 - 1] == (char)i));
        kfree(objects[i]);
    }
    kfree(NULL);
    assert(manager->nr_free_pages() == free && kallocated() == bytes);
    assert((uintptr_t)kmalloc(PGSIZE) % PGSIZE == 0 && !kmalloc(1 << 30));
}

static size_t handled;

static void allocate_in_handler(void) {
    kfree(kmalloc(64));
    manager->free_pages(manager->alloc_pages(1), 1);
    assert(!interrupts_on);
    handled++;
}

/* A handler that ran inside the heap would wait for its lock until the time is up. */
static void kmalloc_masks_interrupts(int engine) {
    static void *objects[500];
    boot(engine, 32);
    kmalloc_init();
    size_t free = manager->nr_free_pages();
    handler = allocate_in_handler;
    interrupts_on = 1;
    for (size_t i = 0; i < LENGTH(objects); i++) {
        assert((objects[i] = kmalloc(i % 2 ? 64 : 99 * i)));
    }
    for (size_t i = 0; i < LENGTH(objects); i++) kfree(objects[i]);
    assert(interrupts_on && handled >= 2 * LENGTH(objects));
    interrupts_on = 0;
    assert(manager->nr_free_pages() == free && !interrupts_on);
}

static void a_manager_takes_another_name(int engine) {
    size_t first = power_on(engine, 16);
    const struct pmm_manager *original = manager;
    manager = pagemate_pmm_named(original, "stock");
    assert(memcmp(manager->name, "stock", 6) == 0 && original->name[0] == 'p');
    manager->init();
    add_region(first, npage);
    finish_boot();
    assert(host_printed(original->name));
    take_and_return_every_page();
}

static void free_twice(int engine) {
    boot(engine, 16);
    struct Page *page = manager->alloc_pages(1);
    manager->free_pages(page, 1);
    manager->free_pages(page, 1);
}

static void free_the_heaps_page(int engine) {
    boot(engine, 16);
    manager->free_pages(pa2page(PADDR(kmalloc(64))), 1);
}

static void free_the_kernel(int engine) {
    boot(engine, 16);
    manager->free_pages(pages, 1);
}

static void kfree_twice(int engine) {
    boot(engine, 16);
    void *object = kmalloc(64);
    kfree(object);
    kfree(object);
}

static void leak_a_page(struct Page *base, size_t n) {
    if (n > 1) manager->free_pages(base, n - 1);
}

static void check_a_leaking_manager(int engine) {
    boot(engine, 16);
    struct pmm_manager broken = *manager;
    broken.free_pages = leak_a_page;
    pagemate_check_pages(&broken, pagemate_pmm_heap(), 1000);
}

#define SCENARIO(name, panic) {#name, name, panic}

const struct scenario scenarios[] = {
    SCENARIO(one_region, NULL),
    SCENARIO(several_regions, NULL),
    SCENARIO(much_memory, NULL),
    SCENARIO(n_pages_cost_n, NULL),
    SCENARIO(kmalloc_restores_the_counts, NULL),
    SCENARIO(kmalloc_masks_interrupts, NULL),
    SCENARIO(a_manager_takes_another_name, NULL),
    SCENARIO(free_twice, "double free"),
    SCENARIO(free_the_heaps_page, "held by the heap"),
    SCENARIO(free_the_kernel, "PageReserved"),
    SCENARIO(kfree_twice, "double free"),
    SCENARIO(check_a_leaking_manager, "== free + n"),
    {NULL, NULL, NULL},
};
