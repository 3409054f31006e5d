#include "machine.h"

#include <string.h>
#include <sync.h>

/* Where the kernel's image ends. */
#define IMAGE_PAGES (FIRST_FRAME ? 0x260 : 0x180)

uintptr_t ram_offset;
struct Page *pages;
size_t npage;
const struct pmm_manager *manager;
int interrupts_on;
void (*handler)(void);

void interrupt(void) {
    if (handler) handler();
    interrupts_on = 1;
}

void *address_of(struct Page *page) { return (void *)(page2ppn(page) * PGSIZE + ram_offset); }

#ifdef __i386__
static uintptr_t directory[1024];
uintptr_t *boot_pgdir = directory;

static void map_4_mib(uintptr_t address) {
    boot_pgdir[PDX(address)] = PTE_P;
    host_map((void *)address, NPTEENTRY * PGSIZE);
}
#endif

size_t power_on(int engine, size_t mebibytes) {
    static const struct pmm_manager *const managers[] = {
        &pagemate_zones_pmm_manager,     &pagemate_list_pmm_manager,     &pagemate_tree_pmm_manager,
        &pagemate_first_fit_pmm_manager, &pagemate_best_fit_pmm_manager, &pagemate_linux_pmm_manager,
    };
    size_t count = mebibytes * MIB_PAGES, mappable = (size_t)(TOP_FRAME - FIRST_FRAME) * PGSIZE;
    manager = managers[engine];
    manager->init();

    char *ram = host_reserve(mappable);
    ram_offset = (uintptr_t)ram - (uintptr_t)FIRST_FRAME * PGSIZE;
#ifdef __i386__
    map_4_mib(KERNBASE);
#else
    host_map(ram, mappable);
#endif
    npage = FIRST_FRAME + count;
    pages = memset(ram + IMAGE_PAGES * PGSIZE, 0xff, count * sizeof *pages);
    return FIRST_FRAME + IMAGE_PAGES + (count * sizeof *pages + PGSIZE - 1) / PGSIZE;
}

void add_region(size_t first, size_t end) {
    manager->init_memmap(pa2page(first * PGSIZE), end - first);
}

void finish_boot(void) {
    manager->check();
#ifdef __i386__
    for (uintptr_t at = KERNBASE + NPTEENTRY * PGSIZE; at != KERNTOP; at += NPTEENTRY * PGSIZE) {
        struct Page *table = manager->alloc_pages(1);
        set_page_ref(table, 1);
        memset(address_of(table), 0, PGSIZE);
        map_4_mib(at);
    }
#endif
}

void boot(int engine, size_t mebibytes) {
    size_t first = power_on(engine, mebibytes);
    add_region(first, npage);
    finish_boot();
}
