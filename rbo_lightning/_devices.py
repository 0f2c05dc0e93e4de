"""What differs between kinds of device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = ("mps",)


def has_float64(device: torch.device | str) -> bool:
    return torch.device(device).type not in _WITHOUT_FLOAT64


def has_bfloat16(device_type: str) -> bool:
    """Emulated, it is several times slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: Any = getattr(torch.cpu, "get_capabilities", dict)()  # older versions of torch do not tell
    return device_type == "cpu" and bool(capabilities.get("avx512_bf16"))


def unsupported(device: torch.device | str, tensors: Sequence[Tensor]) -> str | None:
    """The kind of tensor among these that `device` cannot work with, if any."""
    if has_float64(device):
        return None
    if any(x.dtype == torch.float64 for x in tensors):
        return "float64"
    return "sparse" if any(x.layout != torch.strided for x in tensors) else None


def precise_device(device: torch.device) -> torch.device:
    """Where to do work in float64: on `device` if it can, else on the CPU."""
    return device if has_float64(device) else torch.device("cpu")


def random_states(device: torch.device) -> list[Tensor]:
    """Of the generators that code on `device` draws from by default: the CPU's, and its own."""
    own = [] if device.type in ("cpu", "meta") else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *own]


def set_random_states(device: torch.device, states: list[Tensor]) -> None:
    torch.set_rng_state(states[0])
    for state in states[1:]:
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def forked_random_state(device: torch.device) -> Iterator[None]:
    """What is drawn within leaves no trace."""
    states = random_states(device)
    try:
        yield
    finally:
        set_random_states(device, states)


def synchronize(device: torch.device) -> None:
    """Wait for the work that is queued on `device`, before reading a clock."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
