#include <pmm.h>

void *memset(void *to, int byte, size_t count);
int memcmp(const void *a, const void *b, size_t count);
