/* The port's use of the stack on a bare RISC-V machine. An overrun in xv6 would be silent. */

/* Of xv6's 4 KiB, its own frames need some. */
#define LIMIT 3712
#define UART (*(volatile char *)0x10000000)
#define POWER (*(volatile unsigned *)0x100000)

char end[RAM_BYTES], stack[8192] __attribute__((aligned(16)));

__asm__(".section .entry, \"ax\"; la sp, stack + 8192; j boot; .text");

static void __attribute__((noreturn)) power_off(int failed) {
    for (;;) POWER = failed ? 0x13333 : 0x5555;
}

static void print(const char *text) {
    while (*text) UART = *text++;
}

int cpuid(void) { return 0; }
void push_off(void) {}
void pop_off(void) {}
int printf(const char *format, ...) { return print(format), 0; }
void panic(char *message) { print(message), power_off(1); }

void *memset(void *to, int byte, size_t count) {
    while (count--) ((char *)to)[count] = byte;
    return to;
}

void *memcpy(void *to, const void *from, size_t count) {
    for (size_t i = 0; i < count; i++) ((char *)to)[i] = ((const char *)from)[i];
    return to;
}

void *memmove(void *to, const void *from, size_t count) {
    if (to < from) return memcpy(to, from, count);
    while (count--) ((char *)to)[count] = ((const char *)from)[count];
    return to;
}

int memcmp(const void *one, const void *other, size_t count) {
    const unsigned char *a = one, *b = other;
    for (; count > 0 && *a == *b; count--) a++, b++;
    return count ? *a - *b : 0;
}

void boot(void) {
    size_t used = sizeof stack;
    void *last = 0;
    memset(stack, '~', sizeof stack - 256);
    kinit();
    for (void *page; (page = kalloc());) last = page;
    kfree(last);
    while (stack[sizeof stack - used] == '~') used--;
    for (size_t unit = 1000; unit > 0; unit /= 10) UART = '0' + used / unit % 10;
    print(" bytes of stack\n");
    power_off(used > LIMIT);
}
