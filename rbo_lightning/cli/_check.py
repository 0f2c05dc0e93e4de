"""`rbo check`: the library on this machine's devices, against the CPU in float64."""

import argparse

from .._experiment.console import quieten
from ..errors import BilevelError


def execute(command: str, words: list[str]) -> None:
    parser = argparse.ArgumentParser(
        f"rbo {command}",
        description="Train small problems on your devices, and compare with the CPU in float64.",
    )
    parser.add_argument("--accelerator", default="auto", help="cuda, mps or cpu (default: the best present)")
    parser.add_argument("--devices", default="auto", help="a number, or a list such as 0,2 (default: all)")
    options = parser.parse_args(words)

    import torch

    from .._device_check.checks import HEADING, DeviceCheck
    from .._experiment.result import versions

    quieten()
    check = DeviceCheck(options.accelerator, int(x) if (x := options.devices).isdigit() else x)
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    for device in check.devices:
        model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        print(f"Device: {device}{model}")
    if check.devices[0].type == "cpu":
        print("No GPU is in use, so the CPU is compared with itself.")
    print(f"\n{HEADING}")
    passed = []
    for finding in check.findings():
        print(finding, flush=True)
        passed.append(finding.ok)
    if not all(passed):
        raise BilevelError(
            f"{passed.count(False)} of {len(passed)} checks failed. For those features, train with "
            "--trainer.accelerator cpu, and please report the table."
        )
    print(f"\nAll {len(passed)} checks passed.")
