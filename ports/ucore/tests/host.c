/* Runs every scenario on every engine, each in a process of its own and on a kernel's stack. */
#define _GNU_SOURCE
#include "host.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#define ENGINES 6
/* uCore's stacks have 8 KiB, of which its own frames and an interrupt need some. */
#define STACK_LIMIT 6144

static const struct scenario *scenario;
static char console[1 << 16];
static ucontext_t host, kernel;
static const char *pending_format;
static va_list *pending_arguments;
static int panicked;

/* Formats on the host's stack, so that the kernel's shows only its own use. */
static void print(const char *format, va_list *arguments) {
    pending_format = format;
    pending_arguments = arguments;
    swapcontext(&kernel, &host);
}

int cprintf(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    print(format, &arguments);
    va_end(arguments);
    return 0;
}

void panic(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    panicked = 1;
    print(format, &arguments);
    abort();
}

int host_printed(const char *text) { return strstr(console, text) != NULL; }

void *host_reserve(unsigned long bytes) {
    const unsigned long align = 4 << 20;
    char *first = mmap(NULL, bytes + align, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (first == MAP_FAILED) abort();
    return first + -(unsigned long)first % align;
}

void host_map(void *first, unsigned long bytes) {
    if (mprotect(first, bytes, PROT_READ | PROT_WRITE) != 0) abort();
}

/* Returns whether the scenario ended as it should, and stores the bytes of stack that it used. */
static int boot(int engine, size_t *stack_used) {
    static char stack[1 << 16];
    getcontext(&kernel);
    kernel.uc_stack = (stack_t){.ss_sp = memset(stack, '~', sizeof stack), .ss_size = sizeof stack};
    kernel.uc_link = &host;
    makecontext(&kernel, (void (*)(void))scenario->run, 1, engine);
    while (!panicked && swapcontext(&host, &kernel) == 0 && pending_format) {
        size_t length = strlen(console);
        vsnprintf(console + length, sizeof console - length, pending_format, *pending_arguments);
        pending_format = NULL;
    }
    *stack_used = sizeof stack - strspn(stack, "~");
    int as_planned = scenario->panic ? panicked && host_printed(scenario->panic) : !panicked;
    if (!as_planned) fprintf(stderr, "%s\n", console);
    return as_planned;
}

int main(void) {
    size_t *used =
        mmap(NULL, sizeof *used, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    size_t deepest = 0;
    int failures = 0, runs = 0, status;
    for (scenario = scenarios; scenario->name; scenario++) {
        for (int engine = 0; engine < ENGINES; engine++, runs++) {
            if (fork() == 0) {
                alarm(120);
                _exit(!boot(engine, used));
            }
            if (wait(&status) < 0 || status != 0 || *used > STACK_LIMIT) {
                fprintf(stderr, "FAILED: %s on engine %d: status %#x, %zu bytes of stack\n",
                        scenario->name, engine, status, *used);
                failures++;
            }
            if (*used > deepest) deepest = *used;
        }
    }
    printf("%zu bits: %d of %d runs passed, in at most %zu bytes of stack\n", 8 * sizeof(void *),
           runs - failures, runs, deepest);
    return failures != 0;
}
