"""Choosing a device."""

from typing import Any

import torch
from torch import Tensor

from ._messages import about


def check_device(device: Any) -> torch.device:
    """Return a device that can be used. "auto" is CUDA where there is one, and else the CPU."""
    if isinstance(device, str) and device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        checked = torch.device(device)
        torch.empty(0, device=checked)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            about(
                "device",
                f"is {device!r}, which cannot be used ({reason}); pass 'auto', 'cpu', or a GPU "
                "that this PyTorch can reach.",
            )
        ) from None
    return with_index(checked)


def with_index(device: torch.device) -> torch.device:
    """Give a CUDA device its index, without which PyTorch before 2.5 refuses some queries."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return device


def has_float64(device: torch.device) -> bool:
    """Whether the device supports float64, which Apple's MPS does not."""
    try:
        torch.empty(1, device=device, dtype=torch.float64)
    except TypeError:
        return False
    return True


def device_for(dtype: torch.dtype, device: torch.device) -> torch.device:
    """Where floats of `dtype` are handled: on `device`, or on the CPU if it cannot hold them."""
    return device if dtype != torch.float64 or has_float64(device) else torch.device("cpu")


def synchronise(device: torch.device) -> None:
    """Wait for the device, before reading a clock."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()


def moved_to(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor to a device that can hold it. An upload is queued, so the host does not wait."""
    if tensor.device == device:
        return tensor
    target = device_for(tensor.dtype, device)
    return tensor.to(target, non_blocking=tensor.device.type == "cpu")
