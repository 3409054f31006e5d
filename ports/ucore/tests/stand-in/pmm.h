/*
 * A stand-in for the parts of uCore that the port uses. At 32 bits it is like the x86 tree, and at
 * 64 like the RISC-V one. ../machine.c defines what is declared here.
 */
#ifndef STAND_IN_PMM_H
#define STAND_IN_PMM_H

#define NULL ((void *)0)
typedef int bool;
typedef unsigned char uint8_t;
typedef unsigned uint32_t;
typedef unsigned long long uint64_t;
typedef __UINTPTR_TYPE__ uintptr_t;
typedef uintptr_t size_t;

void __attribute__((noreturn, format(printf, 1, 2))) panic(const char *format, ...);
#define assert(x) ((x) ? (void)0 : panic("%s:%d: assertion failed: %s", __FILE__, __LINE__, #x))

#define PGSIZE 4096
/* Physical address p is at p + ram_offset. */
extern uintptr_t ram_offset;
#define PADDR(address) ((uintptr_t)(address) - ram_offset)

#ifdef __i386__
#define FIRST_FRAME 0
#define TOP_FRAME 0x38000
#define KERNBASE ram_offset
#define NPTEENTRY 1024
#define PDX(address) ((uintptr_t)(address) >> 22)
#define PTE_P 1
extern uintptr_t *boot_pgdir;
#else
#define FIRST_FRAME 0x80000
#define TOP_FRAME 0x88000
#endif
#define KERNTOP (ram_offset + (uintptr_t)TOP_FRAME * PGSIZE)

struct Page {
    int ref;
    uintptr_t flags;
    unsigned property;
    void *links[2];
};

extern struct Page *pages;
extern size_t npage;

#define PageReserved(page) ((page)->flags & 1)
#define SetPageReserved(page) ((page)->flags |= 1)
#define PageProperty(page) ((page)->flags >> 1 & 1)

static inline int page_ref(struct Page *page) { return page->ref; }
static inline void set_page_ref(struct Page *page, int ref) { page->ref = ref; }
static inline size_t page2ppn(struct Page *page) { return FIRST_FRAME + (page - pages); }

static inline struct Page *pa2page(uintptr_t address) {
    assert(address / PGSIZE - FIRST_FRAME < npage - FIRST_FRAME);
    return pages + (address / PGSIZE - FIRST_FRAME);
}

struct pmm_manager {
    const char *name;
    void (*init)(void);
    void (*init_memmap)(struct Page *, size_t);
    struct Page *(*alloc_pages)(size_t);
    void (*free_pages)(struct Page *, size_t);
    size_t (*nr_free_pages)(void);
    void (*check)(void);
};

#endif
