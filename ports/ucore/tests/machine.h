/* A machine that boots as uCore does. */
#include <pagemate_pmm.h>

#include "host.h"

#define MIB_PAGES 256

extern const struct pmm_manager *manager;
/* What the pending interrupt runs, if anything. */
extern void (*handler)(void);

/* Chooses a manager, and lays out reserved descriptors that are otherwise garbage. Returns the
 * first frame behind them. */
size_t power_on(int engine, size_t mebibytes);
void add_region(size_t first, size_t end);
/* The manager's check, and then on x86 the page tables. */
void finish_boot(void);
/* All three, with one region. */
void boot(int engine, size_t mebibytes);

void *address_of(struct Page *page);

void kmalloc_init(void);
void *kmalloc(size_t size);
void kfree(void *object);
size_t kallocated(void);
