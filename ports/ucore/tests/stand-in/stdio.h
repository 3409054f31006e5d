int __attribute__((format(printf, 1, 2))) cprintf(const char *format, ...);
