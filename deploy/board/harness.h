/* Runs a controller's test vectors on a board, times each step and prints a log for `certmpc board`. */
#ifndef CERTMPC_HARNESS_H
#define CERTMPC_HARNESS_H

#ifdef __cplusplus
extern "C" {
#endif

/* You supply this: send one character, to a UART for example. It is never called while a step is timed. */
void certmpc_harness_putchar(char character);

/* Call this once, in supervisor (privileged) mode, since it starts the cycle counter, and with interrupts
 * disabled, since their cycles would count as the controller's. The FPU's traps must be off, as they are after
 * a reset. On an AURIX this leaves the debug system on, which suspends the chip's watchdogs. */
void certmpc_harness_run(void);

#ifdef __cplusplus
}
#endif

#endif
