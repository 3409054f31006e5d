/*
 * A pmm_manager on pagemate. The library deals in frame numbers and keeps its own metadata; this
 * file converts to and from struct Page, and finds room for that metadata.
 *
 * PG_property and property belong to the stock manager's free list, and stay 0 here.
 */
#include <pagemate_pmm.h>
#include <stdio.h>

#if __has_include(<sync.h>)
#include <sync.h>
#else /* RISC-V lab2 never turns interrupts on. */
#define local_intr_save(saved) ((saved) = 0)
#define local_intr_restore(saved) ((void)(saved))
#endif

#define MAX_REGIONS 32
/* The pages on which `check` tries a heap. */
#define TRIAL_PAGES 64

static const struct pmm_manager *manager;
static unsigned engine;
static pagemate *pm;
static int has_heap;
static pagemate_region regions[MAX_REGIONS];
static size_t region_count, longest_run;
/* The allocator starts out here with no memory, and each region brings metadata of its own. */
static char core[16 * 1024];

/* ---- Addresses ---- */

static uintptr_t direct_map(void) { return (uintptr_t)pages - PADDR(pages); }

static void *address_of(size_t frame) { return (void *)(frame * PGSIZE + direct_map()); }

/* The first frame that the kernel will never map. */
static size_t top_frame(void) { return (KERNTOP - direct_map()) / PGSIZE; }

/* The first frame that is not mapped yet. x86 starts with 4 MiB, and boot_map_segment writes to
 * each page table that it gets. */
static size_t unmapped_frame(void) {
#ifdef __i386__
    size_t last = PDX(KERNTOP - 1), entry = PDX(KERNBASE);
    if (!(boot_pgdir[last] & PTE_P)) {
        while (boot_pgdir[entry] & PTE_P) entry++;
        return (entry - PDX(KERNBASE)) * NPTEENTRY;
    }
#endif
    return top_frame();
}

static size_t pages_for(size_t bytes) { return (bytes + PGSIZE - 1) / PGSIZE; }

static struct Page *page_of(size_t frame) { return pa2page(frame * PGSIZE); }

static void clear_pages(struct Page *page, size_t n) {
    for (; n > 0; n--, page++) {
        page->flags = page->property = 0;
        set_page_ref(page, 0);
    }
}

/* ---- Taking frames ---- */

/* Takes exactly n frames below `limit`. A buddy system tries an aligned block first. */
static int take_below(size_t limit, size_t n, size_t *first) {
    pagemate_request request = {.struct_size = sizeof request, .count = n, .frame = limit};
    if (limit < top_frame()) request.flags = PAGEMATE_BELOW;
    if (engine != PAGEMATE_ENGINE_FIRST_FIT && engine != PAGEMATE_ENGINE_BEST_FIT) {
        int code = pagemate_frames_alloc(pm, &request, first);
        if (code != PAGEMATE_E_FRAGMENTED) return code;
    }
    request.flags |= PAGEMATE_CONTIGUOUS;
    return pagemate_frames_alloc(pm, &request, first);
}

static size_t take_mapped(size_t n, const char *purpose) {
    size_t first;
    if (take_below(unmapped_frame(), n, &first) != 0) {
        panic("pagemate: no run of %u mapped pages is free for %s", (unsigned)n, purpose);
    }
    return first;
}

/* Sets n frames aside for good. */
static void *reserve(size_t first, size_t n) {
    size_t i;
    for (i = 0; i < n; i++) SetPageReserved(page_of(first + i));
    return address_of(first);
}

/* ---- Set-up ---- */

static size_t disable_interrupts(void *context) {
    bool saved;
    (void)context;
    local_intr_save(saved);
    return saved;
}

static void restore_interrupts(void *context, size_t saved) {
    (void)context;
    local_intr_restore(saved);
}

static pagemate_config describe(void) {
    static const pagemate_platform platform = {
        .struct_size = sizeof platform,
        .disable_interrupts = disable_interrupts,
        .restore_interrupts = restore_interrupts,
    };
    pagemate_config config = {
        .struct_size = sizeof config,
        .engine = engine,
        .page_size = PGSIZE,
        .direct_map = direct_map(),
        .top_frames = 1 << (PAGEMATE_PMM_ORDERS - 1),
        .platform = &platform,
    };
    return config;
}

/* The addresses are not known yet, so the allocator is built by the first init_memmap. */
static void init(const struct pmm_manager *chosen, unsigned its_engine) {
    manager = chosen;
    engine = its_engine;
    pm = NULL;
    has_heap = region_count = longest_run = 0;
}

static size_t metadata_pages(size_t first, size_t n) {
    size_t bytes;
    PAGEMATE_MUST(pagemate_metadata_bytes_to_add(pm, first, n, &bytes));
    return pages_for(bytes);
}

/* Adds n frames. Their metadata takes their front, or else frames of an earlier region. */
static void add_frames(size_t first, size_t n) {
    size_t room = 0, needed = metadata_pages(first, n), metadata = first;
    while (room < needed && needed < n) {
        room = needed;
        needed = metadata_pages(first + room, n - room);
    }
    if (room >= needed && first + room <= unmapped_frame()) {
        first += room;
        n -= room;
    } else if ((room = metadata_pages(first, n)) < n) {
        metadata = take_mapped(room, "the metadata of a region");
    } else {
        reserve(first, n); /* It would cost as much as it brings. */
        return;
    }
    PAGEMATE_MUST(pagemate_add_range(pm, 0, first, n, reserve(metadata, room), room * PGSIZE));
    regions[region_count].start = (uint64_t)first * PGSIZE;
    regions[region_count++].end = (uint64_t)(first + n) * PGSIZE;
    if (n > longest_run) longest_run = n;
}

static void init_memmap(struct Page *base, size_t n) {
    size_t first = page2ppn(base), usable = first < top_frame() ? top_frame() - first : 0;
    assert(n > 0 && region_count < MAX_REGIONS && !has_heap);
    if (pm == NULL) {
        pagemate_config config = describe();
        config.flags = PAGEMATE_NO_HEAP;
        config.cache_batch = 8;
        int code = pagemate_build(&config, core, sizeof core, &pm);
        if (code == PAGEMATE_E_UNSUPPORTED) {
            panic("pagemate: libpagemate_c.a was built without the engine of %s", manager->name);
        }
        if (code != 0) panic("pagemate_build: %s", pagemate_error_text(code));
    }
    if (n > usable) {
        cprintf("pagemate: %u pages above KERNTOP stay reserved\n", (unsigned)(n - usable));
        n = usable;
    }
    clear_pages(base, n);
    if (n > 0) add_frames(first, n);
}

pagemate *pagemate_pmm_heap(void) {
    size_t saved, bytes, n;
    if (has_heap) return pm;
    if (pm == NULL) panic("pagemate: kmalloc needs one of pagemate's managers, with memory");
    saved = disable_interrupts(NULL);
    assert(unmapped_frame() == top_frame());
    if (!has_heap) {
        PAGEMATE_MUST(pagemate_heap_metadata_bytes(pm, regions, region_count, &bytes));
        n = pages_for(bytes);
        void *metadata = reserve(take_mapped(n, "the heap's metadata"), n);
        PAGEMATE_MUST(pagemate_heap_build(pm, regions, region_count, metadata, bytes));
        has_heap = 1;
    }
    restore_interrupts(NULL, saved);
    return pm;
}

/* ---- The manager ---- */

/* A free page's descriptor is clear, so a new one needs no work. */
static struct Page *manager_alloc(size_t n) {
    size_t first, mapped = unmapped_frame();
    assert(n > 0);
    if (take_below(mapped, n, &first) == 0) return page_of(first);
    if (mapped < top_frame() && take_below(top_frame(), n, &first) == 0) return page_of(first);
    return NULL;
}

static void manager_free(struct Page *base, size_t n) {
    size_t first = page2ppn(base), i;
    int code;
    assert(n > 0 && first < npage && n <= npage - first);
    for (i = 0; i < n; i++) assert(!PageReserved(base + i));
    /* As a rule it is one whole allocation, which has the faster path. */
    code = pagemate_frames_free_sized(pm, first, n);
    if (code != 0) code = pagemate_frames_free_range(pm, first, n);
    if (code != 0) {
        panic("free_pages(frame 0x%x, %u): %s", (unsigned)first, (unsigned)n,
              pagemate_error_text(code));
    }
    clear_pages(base, n);
}

/* A kmalloc and its kfree must leave the count as it was, so empty slabs go first. */
static size_t manager_count(void) {
    pagemate_shrink(pm);
    return pagemate_free_page_count(pm);
}

void pagemate_pmm_dump(void) {
    size_t counts[PAGEMATE_PMM_ORDERS], free = manager_count();
    int order;
    PAGEMATE_MUST(pagemate_get_free_blocks(pm, counts, PAGEMATE_PMM_ORDERS));
    cprintf("%s: %u free pages\norder  pages  blocks\n", manager->name, (unsigned)free);
    for (order = 0; order < PAGEMATE_PMM_ORDERS; order++) {
        if (counts[order]) cprintf("%5d %6d %7u\n", order, 1 << order, (unsigned)counts[order]);
    }
}

/* The kernel's own heap may be handed any page, and x86 has mapped few yet. So the slab cases run
 * on a second allocator of the same engine, over pages of the first. */
static void manager_check(void) {
    size_t free = manager_count(), first;
    pagemate_config config = describe();
    pagemate_region region = {0};
    pagemate *trial;
    pagemate_check_pages(manager, pm, longest_run);

    first = take_mapped(TRIAL_PAGES, "the slab check");
    region.start = (uint64_t)first * PGSIZE;
    region.end = region.start + TRIAL_PAGES * PGSIZE;
    config.regions = &region;
    config.region_count = 1;
    PAGEMATE_MUST(pagemate_build_in_place(&config, &trial));
    pagemate_check_objects(trial);
    manager_free(page_of(first), TRIAL_PAGES);
    assert(manager_count() == free);
    pagemate_pmm_dump();
}

const struct pmm_manager *pagemate_pmm_named(const struct pmm_manager *chosen, const char *name) {
    static struct pmm_manager named;
    named = *chosen;
    named.name = name;
    return &named;
}

#define MANAGER(id, its_engine)                                                     \
    static void init_##id(void) { init(&pagemate_##id##_pmm_manager, its_engine); } \
    const struct pmm_manager pagemate_##id##_pmm_manager = {                        \
        .name = "pagemate_" #id "_pmm_manager",                                     \
        .init = init_##id,                                                          \
        .init_memmap = init_memmap,                                                 \
        .alloc_pages = manager_alloc,                                               \
        .free_pages = manager_free,                                                 \
        .nr_free_pages = manager_count,                                             \
        .check = manager_check,                                                     \
    }

MANAGER(zones, PAGEMATE_ENGINE_ZONES);
MANAGER(list, PAGEMATE_ENGINE_LIST);
MANAGER(tree, PAGEMATE_ENGINE_TREE);
MANAGER(first_fit, PAGEMATE_ENGINE_FIRST_FIT);
MANAGER(best_fit, PAGEMATE_ENGINE_BEST_FIT);
MANAGER(linux, PAGEMATE_ENGINE_LINUX);
