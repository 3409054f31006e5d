/* What the C tests share. Each TEST runs once, and the first failed CHECK ends the program. */
#ifndef RIG_H
#define RIG_H

#include <pagemate.h>
#include <stdlib.h>
#include <string.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define PAGE (4 * KIB)
#define LENGTH(array) (sizeof(array) / sizeof *(array))

#define TEST(name)                                                 \
    static void name(void);                                        \
    __attribute__((constructor)) static void enlist_##name(void) { \
        enlist(#name, name);                                       \
    }                                                              \
    static void name(void)

#define CHECK(condition) EQUAL(!!(condition), 1)
#define EQUAL(found, wanted) \
    compare((long long)(found), (long long)(wanted), #found, __FILE__, __LINE__)
#define OK(call) EQUAL(call, 0)

#define EACH_ENGINE(engine) for (unsigned engine = 0; engine <= PAGEMATE_ENGINE_LINUX; engine++)

/* A struct that can grow, with its size and these members set. */
#define SIZED(type, ...) ((type){.struct_size = sizeof(type), __VA_ARGS__})

void enlist(const char *name, void (*test)(void));
void compare(long long found, long long wanted, const char *text, const char *file, int line);

/* Exactly `bytes` of garbage, so that AddressSanitizer sees an overrun. Freed after the test. */
void *lend(size_t bytes, size_t align);
/* The allocator that `config` describes, in lent metadata. */
pagemate *build(pagemate_config config);
/* The same without a heap, over frames [0, count), which are not mapped. */
pagemate *over_frames(pagemate_config config, size_t count);
/* The same over `bytes` of real memory at physical address 16 MiB. */
pagemate *over_memory(pagemate_config config, size_t bytes);

/* The first frame of an allocation that must succeed. */
size_t take(pagemate *pm, size_t count, unsigned flags);
int filled(const void *first, int byte, size_t count);
/* Shrinks and checks `pm`, which must then have `free` pages. */
void expect_restored(pagemate *pm, size_t free);

#endif
