"""Devices, captured graphs and floating-point precision.

A call runs in full float32 whatever a training script has set. TF32 and bfloat16 products keep three
digits or fewer. The inverse of a Gram matrix needs all seven, and so does a distance between patches
whose contrast is a thousand sigmas. Only the shrinkage's gains, which need two digits, use half
precision.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from . import checks
from ._messages import about

Function = TypeVar("Function", bound=Callable[..., object])
# Before PyTorch 2.9, the compiler cannot trace this package's classes.
_FOLLOWS_OUR_CLASSES = torch.__version__ >= "2.9"

# Each size of image has FFT plans of its own, which hold memory. PyTorch would keep 4,096.
MOST_FFT_PLANS = 64
_solvers_lock = threading.Lock()
_solvers_loaded = False


# The values of `fp32_precision` that mean full float32.
_EXACT = ("ieee", "none")

# The first CUDA compute capability with tensor cores for float16.
_VOLTA = 7
# The first with tensor cores for bfloat16.
_AMPERE = 8
_allowed = os.environ.get("TORCHDENOISE_BFLOAT16") != "0"
_suits: ContextVar[bool] = ContextVar("half_precision_suits", default=True)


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
    """Say whether the device supports float64, which Apple's MPS does not."""
    try:
        torch.empty(1, device=device, dtype=torch.float64)
    except TypeError:
        return False
    return True


def device_for(dtype: torch.dtype, device: torch.device) -> torch.device:
    """Return `device`, or the CPU if the device cannot hold floats of this `dtype`."""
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


def is_exporting() -> bool:
    """Say whether a graph is being captured that must be whole, by `torch.export`, ONNX or tracing."""
    # In PyTorch 2.11, the public question is also true under `torch.compile`, but its flag is not.
    is_flagged = getattr(torch.compiler, "_is_exporting_flag", True)
    return torch.jit.is_tracing() or (
        is_flagged and getattr(torch.compiler, "is_exporting", bool)()
    )


def is_tracing() -> bool:
    """Say whether a compiler or an exporter is following the ops, so that sizes may be symbolic."""
    return torch.compiler.is_compiling() or is_exporting()


def is_capturing() -> bool:
    """Say whether ops are being recorded into any kind of graph, so that no value can be read."""
    return is_tracing() or is_recording_cuda_graph()


def is_recording_cuda_graph() -> bool:
    # The compiler is asked first, as it cannot trace the question to CUDA.
    return (
        not torch.compiler.is_compiling()
        and torch.cuda.is_initialized()
        and torch.cuda.is_current_stream_capturing()
    )


def can_capture_shrinkage() -> bool:
    """Say whether the graph that is being captured can hold `Shrinkage`."""
    return _FOLLOWS_OUR_CLASSES or not torch.compiler.is_compiling()


def outside_graphs(function: Function, name: str) -> Function:
    """Make `torch.compile` run a function eagerly, between two graphs. An export is refused."""
    if is_exporting():
        raise RuntimeError(
            f"this {name} cannot be exported or traced, as it reads its image's values to plan its "
            "work; export td.Shrinkage with a number, a tensor or a NoiseModel as its sigma."
        )
    # Asking only once the compiler is loaded spares its import.
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


@contextmanager
def cuda_libraries(device: torch.device) -> Iterator[None]:
    """Load CUDA's solvers before a call, and trim cuFFT's cache of plans after it."""
    device = with_index(device)
    _load_solvers(device)
    plans = torch.backends.cuda.cufft_plan_cache[device.index]
    before = plans.size
    try:
        yield
    finally:
        # A lower limit drops the plans that were used longest ago. The user's own limit stays.
        if plans.size > (most := max(before, MOST_FFT_PLANS)):
            limit, plans.max_size = plans.max_size, most
            plans.max_size = limit


def _load_solvers(device: torch.device) -> None:
    """Load CUDA's solvers now, as PyTorch fails if two threads do so (pytorch/pytorch#90613)."""
    global _solvers_loaded
    with _solvers_lock:
        if not _solvers_loaded:
            torch.linalg.inv_ex(torch.ones(1, 1, dtype=torch.float32, device=device))
            _solvers_loaded = True


class _Setting(NamedTuple):
    """The precision of products: by the older global call, and by backend from PyTorch 2.9."""

    overall: str
    by_backend: tuple[str, ...]


def _backends() -> list[Any]:
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    on_a_cpu = (getattr(torch.backends.mkldnn, operation) for operation in ("matmul", "conv"))
    return [torch.backends.cuda.matmul, *on_a_cpu]


def _is_exact() -> bool:
    # The backends go first, as the older call refuses to answer while they contradict it.
    exact_backends = all(backend.fp32_precision in _EXACT for backend in _backends())
    return exact_backends and torch.get_float32_matmul_precision() == "highest"


def _make_exact() -> _Setting:
    """Set all products to full float32, and return the earlier setting."""
    by_backend = tuple(backend.fp32_precision for backend in _backends())
    for backend in _backends():
        backend.fp32_precision = "ieee"
    replaced = _Setting(torch.get_float32_matmul_precision(), by_backend)
    _apply(_Setting("highest", ("ieee",) * len(by_backend)))
    return replaced


def _apply(setting: _Setting) -> None:
    torch.set_float32_matmul_precision(setting.overall)
    for backend, precision in zip(_backends(), setting.by_backend, strict=True):
        # A backend that inherited its value goes on inheriting it.
        backend.fp32_precision = "none"
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision


class _ExactProducts:
    """A context that switches TF32 off.

    The flags are global, so the first thread to enter sets them and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._users: _Setting | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not _is_exact():
                self._users = _make_exact()
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._restore()

    def _restore(self) -> None:
        # A setting that another thread made in the meantime stands.
        if self._users is not None and _is_exact():
            _apply(self._users)
        self._users = None

    def after_fork(self) -> None:
        """Reset the state in a child process, where the parent's other threads do not exist."""
        self._lock, self._calls = threading.Lock(), 0
        self._restore()


_exact_products = _ExactProducts()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_exact_products.after_fork)


@contextmanager
def plain_arithmetic(*devices: torch.device) -> Iterator[None]:
    """Enter `exact_arithmetic` with gradients switched off."""
    with torch.no_grad(), exact_arithmetic(*devices):
        yield


@contextmanager
def exact_arithmetic(*devices: torch.device) -> Iterator[None]:
    """Switch off TF32, and autocast, which would feed half precision to linear algebra."""
    with ExitStack() as stack:
        stack.enter_context(_exact_products)
        for device_type in {device.type for device in devices}:
            available = getattr(torch.amp, "is_autocast_available", lambda device_type: False)
            if device_type in ("cpu", "cuda") or available(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        for device in {device for device in devices if device.type == "cuda"}:
            stack.enter_context(cuda_libraries(device))
        yield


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
