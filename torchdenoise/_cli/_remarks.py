"""What the user should know about a result: that nothing was removed, or that rounding ruined it."""

from torch import Tensor

from .._run._task import Task
from ..denoisers._pipeline import Denoising
from ..noise import Findings

# A change below this share of the picture's own variation is none.
_NEGLIGIBLE = 1e-3
# Rounding has ruined an integer result that lost this share of its light, or that varies so little.
_LOST_LIGHT, _FEWEST_LEVELS = 0.05, 0.75
_LOW_VALUES = 2
_SAMPLE = 1 << 20


def remark_on(task: Task, given: Tensor, result: Tensor) -> str | None:
    if task.sigma == 0:
        return None
    before, after = _sample(given), _sample(result)
    if isinstance(task, Denoising) and task.denoiser.grain < 1:
        change = (after - before).square().mean()
        if change <= _NEGLIGIBLE**2 * before.var(correction=0):
            return _on_no_change(task)
    return None if result.is_floating_point() else _on_rounding(before, after)


def _on_no_change(task: Task) -> str:
    if isinstance(task.sigma, Findings):
        return "no noise was found, so nothing was removed; if you see noise, pass --sigma."
    return "nothing was removed: the noise given is too low. --sigma is in the file's own levels."


def _on_rounding(before: Tensor, after: Tensor) -> str | None:
    light, shift = float(before.mean() - before.min()), float(after.mean() - before.mean())
    spread_before, spread_after = (float(x.std(correction=0)) for x in (before, after))
    lost = 0 < light < _LOW_VALUES and abs(shift) > _LOST_LIGHT * light
    least = _FEWEST_LEVELS * min(1, spread_before)
    flattened = spread_before < _LOW_VALUES and spread_after < least
    if not (lost or flattened):
        return None
    change = f"changed the total by {shift / light:+.0%}" if lost else "lost most of the result"
    return f"the values are so low that rounding to integers {change}; pass --dtype float32."


def _sample(values: Tensor) -> Tensor:
    return values[..., :: values.numel() // _SAMPLE + 1, :].double().nan_to_num_(0, 0, 0)
