"""Keeping the runner, which reads values and loops over tiles, out of PyTorch's captured graphs."""

import sys
from collections.abc import Callable
from typing import TypeVar

import torch

Function = TypeVar("Function", bound=Callable[..., object])
_FOLLOWS_OUR_CLASSES = torch.__version__ >= "2.9"


def is_exporting() -> bool:
    """Whether the graph that is being captured must be whole: by `torch.export`, ONNX or tracing."""
    return torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)()


def is_capturing() -> bool:
    """Whether ops are being recorded into any kind of graph, so that no value can be read."""
    return torch.compiler.is_compiling() or is_exporting() or is_recording_cuda_graph()


def is_recording_cuda_graph() -> bool:
    # The compiler is asked first, as it cannot trace the question to CUDA.
    return (
        not torch.compiler.is_compiling()
        and torch.cuda.is_initialized()
        and torch.cuda.is_current_stream_capturing()
    )


def can_capture_shrinkage() -> bool:
    """Whether a graph can hold `Shrinkage`. The compiler cannot before PyTorch 2.9."""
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
