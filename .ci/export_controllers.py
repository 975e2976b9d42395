"""Export three controllers for each ARM platform, into the folder that the command line names."""

import sys
from pathlib import Path

from hyperocp.benchmarks.bench.exported import VAN_DER_POL
from hyperocp.benchmarks.bench.tracking import OurController
from hyperocp.benchmarks.problems import TRACKING

cart_pole = TRACKING[0]
cases = {"cart-pole": (OurController(cart_pole, None).mpc, cart_pole.start, cart_pole.target)}
cases |= {name: (make(), [0, 0], targets[0]) for name, (make, targets) in VAN_DER_POL.items()}
for name, (controller, x, x_target) in cases.items():
    for platform in ("aarch64-linux", "armv7-linux", "cortex-m7"):
        folder = Path(sys.argv[1], f"{name.split()[0]}-{platform}")
        print(f"{folder.name}: {controller.export(folder, x, x_target, platform=platform)}")
