/* What the stand-in kernel needs of the machine. It shares no header with the C library's. */
struct scenario {
    const char *name;
    void (*run)(int engine);
    /* A part of the message with which the kernel must panic, or null if it must not. */
    const char *panic;
};

/* Ends with a null name. */
extern const struct scenario scenarios[];

/* Addresses that fault until they are mapped. They start at a multiple of 4 MiB. */
void *host_reserve(unsigned long bytes);
void host_map(void *first, unsigned long bytes);
/* Whether cprintf has written `text`. */
int host_printed(const char *text);
