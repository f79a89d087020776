"""An emulator with a made-up timer plays a board."""

import numpy as np

from certmpc import ecu, load_bundle
from certmpc.cli import main

APPLICATION = """
#include "harness.h"
#include "harness_cycles.h"
#ifndef ADVANCE_TICK
#define ADVANCE_TICK TICK
#endif
static char *uart;
static uint32_t now, readings;
void certmpc_harness_putchar(char character) { *uart++ = character; }
void harness_start_cycles(void) { now = readings = 0u; }
uint32_t harness_cycles(void) { return now += (readings++ < 2u * STEPS) ? TICK : ADVANCE_TICK; }
int application(const void *in, void *out) { (void)in; uart = out; certmpc_harness_run(); *uart = 0; return 0; }
"""


def emulated_log(bundle, folder, tick, *more_flags):
    """Each call takes `tick` cycles, unless ADVANCE_TICK is defined for those of NAME_advance."""
    assert main(["harness", str(bundle), str(folder)]) == 0
    (folder / "application.c").write_text(APPLICATION)
    toolchain = ecu.find_toolchain(ecu.Target("m4", 1e8, 1, "thumb"))
    steps = len(load_bundle(bundle).vectors[0])
    flags = [f"-I{bundle}", "-DHARNESS_OWN_CYCLES", f"-DTICK={tick}u", f"-DSTEPS={steps}u", *more_flags]
    sources = [*folder.glob("*.c"), *bundle.glob("*.c")]
    image = ecu.build_image(toolchain, sources, "application", folder / "image.elf", flags)
    (folder / "uart.log").write_bytes(
        ecu.run_image(image, np.zeros((1, 1)), 8000).results.tobytes().partition(b"\0")[0]
    )
    return folder / "uart.log"
