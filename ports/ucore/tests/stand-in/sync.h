extern int interrupts_on;
/* Delivers the interrupt that is always pending. */
void interrupt(void);

#define local_intr_save(saved) ((saved) = interrupts_on, interrupts_on = 0)
#define local_intr_restore(saved) ((saved) ? interrupt() : (void)0)
