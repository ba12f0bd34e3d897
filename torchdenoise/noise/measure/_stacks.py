"""The noise of stacks, by the kind of their axis."""

import torch
from torch import Tensor

from .._findings import Findings
from .._model import NoiseModel
from ._clips import measure_clips
from ._estimate import measure_noise
from ._pooled import measure_volumes
from ._shared_spectra import measure_cubes


def measure_stacks(
    stacks: Tensor,
    kind: str | None,
    findings: Findings,
    device: torch.device,
    one_model: bool = False,
) -> NoiseModel:
    """A model with a row for each frame of `(B, D, C, H, W)`. A `kind` of None is separate images.

    The slices of a volume share theirs. So do a clip's frames of a like level, or all with `one_model`.
    """
    count, length = stacks.shape[:2]
    if kind is None or count == 0:
        return measure_noise(stacks.flatten(0, 1), findings, device)
    if kind == "time":
        return measure_clips(stacks, findings, device, one_model)
    if kind == "band":
        return measure_cubes(stacks, findings, device)
    model = measure_volumes(stacks, findings, device)
    return model[[stack for stack in range(count) for _ in range(length)]]
