"""Cross-compile C for an ECU, run it in an emulator and measure it. Nothing here knows an MPC problem."""

from certmpc.ecu.board import BoardLog, read_log, write_harness
from certmpc.ecu.bound import Bound, UnboundedError, static_bound
from certmpc.ecu.emulator import Execution, run_image
from certmpc.ecu.image import Image, ImageBuilder, build_image, image_builder, load_image
from certmpc.ecu.profiler import Profile, profile
from certmpc.ecu.toolchain import Target, Toolchain, find_toolchain

__all__ = [
    "BoardLog",
    "Bound",
    "Execution",
    "Image",
    "ImageBuilder",
    "Profile",
    "Target",
    "Toolchain",
    "UnboundedError",
    "build_image",
    "find_toolchain",
    "image_builder",
    "load_image",
    "profile",
    "read_log",
    "run_image",
    "static_bound",
    "write_harness",
]
