/* kmalloc on pagemate's heap, in place of kern/mm/kmalloc.c. The heap masks interrupts itself. */
#include <pagemate_pmm.h>
#include <stdio.h>

void kmalloc_init(void) {
    pagemate_check_objects(pagemate_pmm_heap());
    cprintf("check_slab() succeeded!\nkmalloc_init() succeeded!\n");
}

/* The stock allocator serves size 0, and its callers take NULL for a lack of memory. */
void *kmalloc(size_t size) { return pagemate_malloc(pagemate_pmm_heap(), size ? size : 1); }

void kfree(void *object) {
    int code = pagemate_free(pagemate_pmm_heap(), object);
    if (code != 0) panic("kfree(%p): %s", object, pagemate_error_text(code));
}

/* The usable bytes of all live objects. */
size_t kallocated(void) {
    pagemate_heap_stats stats = {.struct_size = sizeof stats};
    PAGEMATE_MUST(pagemate_get_heap_stats(pagemate_pmm_heap(), &stats));
    return stats.used_bytes;
}
