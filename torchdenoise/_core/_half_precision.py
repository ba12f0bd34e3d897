"""Whether the steps that need only two digits run in half precision: bfloat16, or else float16."""

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from . import checks
from ._graphs import is_capturing

# The first CUDA compute capabilities with tensor cores for float16, and for bfloat16.
_VOLTA = 7
_AMPERE = 8
_allowed = os.environ.get("TORCHDENOISE_BFLOAT16") != "0"
_suits: ContextVar[bool] = ContextVar("half_precision_suits", default=True)


def allow_bfloat16(allowed: bool) -> AbstractContextManager[object]:
    """Say whether shrinkage may compute its gains in half precision, on hardware that has it.

    That is bfloat16, or float16 on a GPU that has nothing else, such as a T4.
    It may at first, unless the environment sets `TORCHDENOISE_BFLOAT16=0`. The setting holds for the
    whole process.

    Args:
        allowed: False keeps every step in float32.

    Returns:
        A context manager that restores the earlier setting, if it is used as one.
    """
    restore = ExitStack()
    restore.callback(_set, _set(checks.choice("allowed", allowed, (True, False))))
    return restore


def _set(allowed: bool) -> bool:
    """Change the setting, and return the earlier one."""
    global _allowed
    before, _allowed = _allowed, allowed
    return before


@contextmanager
def half_precision_if(suits: bool) -> Iterator[None]:
    """Keep this thread in float32, unless half precision `suits` its work."""
    token = _suits.set(suits)
    try:
        yield
    finally:
        _suits.reset(token)


def fast_dtype(like: Tensor) -> torch.dtype:
    """Return a half-precision dtype where one is allowed and fast, and else the dtype of `like`.

    A captured graph stays in float32, as it may run on other hardware.
    """
    if is_capturing() or not (_allowed and _suits.get()) or like.dtype != torch.float32:
        return like.dtype
    return half_dtype(like.device) or like.dtype


@functools.cache
def half_dtype(device: torch.device) -> torch.dtype | None:
    """Return the hardware's own half-precision dtype, if any. Emulating one is slower than float32."""
    if device.type == "cpu":
        # Every processor with AMX has AVX-512 BF16 too. PyTorch 2.3 has no such query.
        has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
        return torch.bfloat16 if has_bfloat16 and torch.backends.mkldnn.is_available() else None
    if device.type != "cuda" or torch.version.hip is not None:
        return torch.float16
    capability = torch.cuda.get_device_capability(device)[0]
    if capability >= _AMPERE:
        return torch.bfloat16
    # The GTX 16 series has the capability of a T4, but no tensor cores.
    has_tensor_cores = capability >= _VOLTA and "GTX" not in torch.cuda.get_device_name(device)
    return torch.float16 if has_tensor_cores else None
