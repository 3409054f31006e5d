/* A stand-in for what the port takes from xv6's headers. Each test defines what is declared here. */
#include <stddef.h>

typedef unsigned long uint64;

#define NCPU 8
#define PGSIZE 4096
#define RAM_BYTES (16 << 20)
#define PHYSTOP ((uint64)end + RAM_BYTES)

int printf(const char *format, ...);
void *memset(void *to, int byte, size_t count);
int cpuid(void);
void push_off(void);
void pop_off(void);
void __attribute__((noreturn)) panic(char *message);

void kinit(void);
void *kalloc(void);
void kfree(void *page);
