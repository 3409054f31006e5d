/* What xv6 expects of kalloc.c. */
#include <assert.h>
#include <setjmp.h>
#include <string.h>

#define PAGES (RAM_BYTES / PGSIZE)

/* The kernel ends where the pages begin. */
char end[RAM_BYTES] __attribute__((aligned(PGSIZE)));
static char *taken[PAGES];
static int cpu, depth;
static size_t times_masked;
static jmp_buf *on_panic;

int cpuid(void) { return cpu; }
void push_off(void) { depth++, times_masked++; }
void pop_off(void) { assert(depth-- > 0); }

void panic(char *message) {
    assert(on_panic && strcmp(message, "kfree") == 0);
    longjmp(*on_panic, 1);
}

static int kfree_panics(void *page) {
    jmp_buf here;
    on_panic = &here;
    if (setjmp(here)) return 1;
    kfree(page);
    return 0;
}

static size_t take_all(void) {
    size_t count = 0;
    for (char *page; (page = kalloc()); taken[count++] = page) {
        assert(page >= end && page < end + RAM_BYTES && (uint64)page % PGSIZE == 0);
        assert(page[0] == 5 && page[PGSIZE - 1] == 5);
        memcpy(page, &count, sizeof count);
    }
    for (size_t i = 0; i < count; i++) assert(memcmp(taken[i], &i, sizeof i) == 0);
    return count;
}

int main(void) {
    kinit();
    size_t count = take_all();
    assert(count > PAGES / 100 * 99 && times_masked >= count && depth == 0);

    /* One CPU gets every page, whichever freed it. */
    for (size_t i = 0; i < count; i++) {
        cpu = i % NCPU;
        kfree(taken[i]);
        assert(taken[i][0] == 1 && taken[i][PGSIZE - 1] == 1);
    }
    assert(take_all() == count);

    assert(kfree_panics(taken[0] + 8) && kfree_panics((void *)PHYSTOP) && kfree_panics(0));
    assert(!kfree_panics(taken[0]) && kfree_panics(taken[0]) && depth == 0);
    printf("%zu of %d pages served\n", count, PAGES);
}
