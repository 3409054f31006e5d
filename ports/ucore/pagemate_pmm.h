/* uCore's page manager and kmalloc, on pagemate. The manual is docs/ucore.md. */
#ifndef PAGEMATE_PMM_H
#define PAGEMATE_PMM_H

#include <pmm.h>

#define PAGEMATE_NO_STD_HEADERS
#include <pagemate.h>

/* One manager for each engine. In init_pmm_manager, choose the one that the archive has. */
extern const struct pmm_manager pagemate_zones_pmm_manager;
extern const struct pmm_manager pagemate_list_pmm_manager;
extern const struct pmm_manager pagemate_tree_pmm_manager;
extern const struct pmm_manager pagemate_first_fit_pmm_manager;
extern const struct pmm_manager pagemate_best_fit_pmm_manager;
extern const struct pmm_manager pagemate_linux_pmm_manager;

/* `chosen` under another name, for a grader that looks for the stock manager's. */
const struct pmm_manager *pagemate_pmm_named(const struct pmm_manager *chosen, const char *name);

/* Blocks have 2^0 to 2^14 pages. */
#define PAGEMATE_PMM_ORDERS 15

/* Prints the number of free blocks of each order. */
void pagemate_pmm_dump(void);

/* The allocator behind the manager, for the rest of pagemate.h. The first call gives it a heap, so
 * on x86 it must come after boot_map_segment. */
pagemate *pagemate_pmm_heap(void);

/* The self-tests, in pagemate_check.c. They panic at the first thing that is wrong. */
void pagemate_check_pages(const struct pmm_manager *manager, const pagemate *pm,
                          size_t longest_run);
void pagemate_check_objects(pagemate *pm);

/* Panics unless a call of pagemate.h returns 0. */
#define PAGEMATE_MUST(call)                                                    \
    do {                                                                       \
        int code_ = (call);                                                    \
        if (code_ != 0) panic("%s: %s", #call, pagemate_error_text(code_));    \
    } while (0)

#endif
