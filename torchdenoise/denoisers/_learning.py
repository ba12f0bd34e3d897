"""Fine-tuning the real-time network on pairs of noisy images and targets.

Each noisy image y takes the path that it takes in use: its noise is measured once, and then it is
normalised, denoised by the network f, and transformed back. The loss of a crop with the target t is

    log(‖f(y) - t‖² + floor),

which is its PSNR but for a constant. A target may be a second noisy shot, as its independent noise adds
only a constant to the squared error (Lehtinen et al., "Noise2Noise", 2018).
"""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._core._devices import exact_arithmetic, half_precision_if, moved_to
from .._core._messages import warn
from .._core._tensors import Failures
from .._core._tiles import Placement
from .._run._task import Layout, Tile
from ..noise import NoiseModel
from ..noise._removal import ModelledNoise
from ._pairs import Pairs, Tiles, cut_tiles
from ._pipeline import Denoising, denoise_batch
from ._weights import Weights, shipped_weights

if TYPE_CHECKING:
    from ._shrinkage import Shrinkage

# A step takes 8 crops, which is what a CPU's cache holds.
_CROPS = 8
# The side of a crop, which leaves the coarse stages a few patches.
_CROP = 80
# By default, learning takes at most this number of steps, which is under three minutes on two cores.
_MOST_STEPS = 1500
# It takes fewer if there are few tiles, as it would else learn their noise.
_STEPS_PER_TILE = 25
# Tuned: the highest learning rate of a short run.
_RATE = 1.5e-3
# Tuned on pairs of SIDD: beyond this number of steps, the rate falls as their square root. The weights
# then wander no further than in a short run, which would overfit a few dozen pairs.
_SHORT_RUN = 327
# The rate rises over this number of steps, and then falls linearly.
_WARM_UP = 30
# The atoms move at this fraction of the rate, as all gains depend on them.
_ATOMS_RATE = 1 / 3
# The momentum of Muon, as in the fit of the shipped weights.
_MOMENTUM = 0.9
# Muon's Newton-Schulz polynomial, which drives singular values towards 1 (Jordan et al., 2024).
_POLYNOMIAL = (3.4445, -4.775, 2.0315)
# The number of times that it is applied.
_ORTHOGONAL_STEPS = 5
# The floor of the loss, in units of the noise's variance. It keeps empty crops from ruling the loss.
_ERROR_FLOOR = 0.01
# One pair in 8 is kept aside.
_KEPT_ASIDE = 1 / 8
# Those pairs are scored on at most 128 tiles.
_MOST_SCORED = 128
# They are scored at this number of evenly spaced steps.
_CHECKS = 6
# The best weights are also tried at these fractions of their way from the start.
_FRACTIONS = (0.7, 0.4, 0.15, 0.05)


def learn_weights(
    denoiser: "Shrinkage",
    pairs: Iterable[Pairs],
    steps: int | None,
    generator: torch.Generator,
    device: torch.device | None,
    progress: bool,
) -> Weights:
    """Fine-tune a denoiser's weights, and return the best on the pairs that are kept aside."""
    devices = []

    def noting_devices() -> Iterator[Pairs]:
        for batch in pairs:
            devices.append(batch.noisy.device)
            yield batch

    # A caller's inference mode would make tensors that cannot be trained.
    with torch.inference_mode(False), half_precision_if(False):
        groups = cut_tiles(noting_devices(), Denoising(denoiser), device, generator)
        training, scored = _split(groups, generator)
        if steps is None:
            steps = min(_STEPS_PER_TILE * sum(len(tiles.noisy) for tiles in training), _MOST_STEPS)
        trainer = _Trainer(denoiser, device or devices[0], scored)
        peak_rate = _RATE * math.sqrt(_SHORT_RUN / max(steps, _SHORT_RUN))
        bar = tqdm(range(steps), "learning", unit="step", disable=not progress, mininterval=1)
        with exact_arithmetic(trainer.device), bar:
            for step in bar:
                rate = peak_rate * min((step + 1) / _WARM_UP, 1.3 * (1 - step / steps), 1)
                trainer.step(_random_crops(training, generator), rate)
                if (step + 1) * _CHECKS // steps > step * _CHECKS // steps:
                    trainer.check(trainer.arrays)
                    if step + 1 == steps:
                        trainer.check_fractions()
                    bar.set_postfix_str(f"{trainer.best.gain:+.2f} dB on pairs kept aside")
    if trainer.best.gain <= 0:
        warn(
            "learning gained nothing on the pairs that were kept aside, so the weights are unchanged. "
            "More pairs may help."
        )
    return trainer.best


def _split(groups: list[Tiles], generator: torch.Generator) -> tuple[list[Tiles], list[Tiles]]:
    """Split the tiles into those to train on and those to score, which come from other pairs."""
    owners = torch.cat([tiles.owners for tiles in groups]) if groups else None
    if owners is None or len(pairs := owners.unique()) < 2:
        raise ValueError(
            "under two pairs have noise, and parts that are free of missing pixels; pass more pairs, "
            "or give sigma."
        )
    order = torch.randperm(len(pairs), generator=generator, device="cpu")
    aside = pairs[order[: max(round(_KEPT_ASIDE * len(pairs)), 1)]]
    every = -(-int(torch.isin(owners, aside).sum()) // _MOST_SCORED)
    training = [tiles.select(~torch.isin(tiles.owners, aside)) for tiles in groups]
    scored = [
        tiles.select(torch.isin(tiles.owners, aside).nonzero()[::every, 0]) for tiles in groups
    ]
    return [x for x in training if len(x.noisy)], [x for x in scored if len(x.noisy)]


def _random_crops(groups: list[Tiles], generator: torch.Generator) -> Tiles:
    """Draw a batch of crops from one group, and flip it at random."""

    def below(limit: int, *shape: int) -> Tensor:
        return torch.randint(limit, shape, generator=generator, device="cpu")

    ends = torch.tensor([len(tiles.noisy) for tiles in groups], device="cpu").cumsum(0)
    tiles = groups[int((below(int(ends[-1])) >= ends).sum())]
    tiles = tiles.select(below(len(tiles.noisy), _CROPS))
    noisy, targets = tiles.noisy, tiles.targets
    # A mosaic's sites must stay in their places.
    period = 2 if tiles.fields["mosaic"].any() else 1
    for axis in (2, 3):
        side = min(_CROP, noisy.shape[axis])
        start = int(below(noisy.shape[axis] - side + 1)) // period * period
        noisy, targets = (x.narrow(axis, start, side) for x in (noisy, targets))
        if period == 1 and below(2):
            noisy, targets = noisy.flip(axis), targets.flip(axis)
    return tiles._replace(noisy=noisy, targets=targets)


class _Trainer:
    """The weights in training, their optimiser, and the `best` of them so far.

    The optimiser is Muon for the matrices, and Adam for the biases. PyTorch's own Muon computes in
    bfloat16, which most CPUs emulate slowly, and older releases lack it.
    """

    def __init__(self, denoiser: "Shrinkage", device: torch.device, scored: list[Tiles]) -> None:
        self.device, self._scored = device, scored
        self._denoiser = copy.copy(denoiser)
        self._denoiser.grain, self._denoiser.chroma = 0.0, 1.0
        own = (denoiser.weights or shipped_weights())._arrays
        self._start = {name: array.to(device, copy=True) for name, array in own.items()}
        self.arrays = {name: array.clone().requires_grad_() for name, array in self._start.items()}
        self._momenta = {
            name: torch.zeros_like(x) for name, x in self._start.items() if x.ndim == 2
        }
        self._adam = torch.optim.Adam([x for x in self.arrays.values() if x.ndim == 1])
        self._first_loss = self._scored_loss(self._start)
        self.best = Weights({name: array.to("cpu", copy=True) for name, array in own.items()})

    def step(self, crops: Tiles, rate: float) -> None:
        with torch.enable_grad():
            self._tile_losses(self.arrays, crops).mean().backward()
        norm = torch.nn.utils.clip_grad_norm_(self.arrays.values(), 1.0)
        # A batch with a value beyond float32 must not spoil the weights. `Failures` has warned of it.
        if math.isfinite(norm):
            self._adam.param_groups[0]["lr"] = 2 * rate
            self._adam.step()
            self._muon(rate)
        for array in self.arrays.values():
            array.grad = None

    @torch.no_grad()
    def _muon(self, rate: float) -> None:
        """Move each matrix along its momentum, made orthogonal. Those of one shape go together."""
        by_shape: dict[torch.Size, dict[str, Tensor]] = {}
        for name, momentum in self._momenta.items():
            if (gradient := self.arrays[name].grad) is not None:
                ahead = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
                by_shape.setdefault(ahead.shape, {})[name] = ahead
        for shape, directions in by_shape.items():
            # This factor gives a step the root mean square that Adam's would have.
            size = 0.2 * math.sqrt(max(shape)) * rate
            steps = _orthogonalised(torch.stack(list(directions.values())))
            for name, step in zip(directions, steps, strict=True):
                is_atoms = name.endswith(("analysis", "synthesis"))
                self.arrays[name].sub_(step, alpha=size * (_ATOMS_RATE if is_atoms else 1))

    def check(self, arrays: dict[str, Tensor]) -> None:
        """Score weights on the pairs that are kept aside, and keep them if they are the best."""
        frozen = {name: array.detach().clone() for name, array in arrays.items()}
        gain = (self._first_loss - self._scored_loss(frozen)) * 10 / math.log(10)
        if gain > self.best.gain:
            self.best = Weights({name: array.cpu() for name, array in frozen.items()}, gain)

    def check_fractions(self) -> None:
        """Try weights between the start and the best, which overfit less."""
        end = self.best._arrays if self.best.gain > 0 else self.arrays
        for fraction in _FRACTIONS:
            self.check({k: x.lerp(end[k].detach().to(x), fraction) for k, x in self._start.items()})

    @torch.no_grad()
    def _scored_loss(self, arrays: dict[str, Tensor]) -> float:
        losses = [
            self._tile_losses(arrays, tiles.select(rows))
            for tiles in self._scored
            for rows in torch.arange(len(tiles.noisy), device="cpu").split(2 * _CROPS)
        ]
        return float(torch.cat(losses).mean())

    def _tile_losses(self, arrays: dict[str, Tensor], tiles: Tiles) -> Tensor:
        """Denoise tiles with these weights, and return the loss of each."""
        vars(self._denoiser)["weights"] = Weights(arrays)
        noisy, targets = (
            moved_to(x.contiguous(), self.device) for x in (tiles.noisy, tiles.targets)
        )
        noise = ModelledNoise(NoiseModel._from_fields(**tiles.fields)).on(noisy.device)
        place, failures = Placement(*noisy.shape[2:]), Failures()
        tile = Tile(noisy, place, Layout((), ()), self.device, failures, is_rounded=False)
        errors = denoise_batch(self._denoiser, noisy, noise, tile, 1) - targets
        failures.report("were not learned from")
        errors = errors / noise.model.sigma.amax(1).view(-1, 1, 1, 1)
        return (errors.square().mean((1, 2, 3)) + _ERROR_FLOOR).log()


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Move the singular values of `(G, m, n)` matrices near 1, by Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    linear, cubic, quintic = _POLYNOMIAL
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    for _ in range(_ORTHOGONAL_STEPS):
        gram = matrices @ matrices.mT
        polynomial = gram.baddbmm(gram, gram, beta=cubic, alpha=quintic)
        matrices = matrices.baddbmm(polynomial, matrices, beta=linear)
    return matrices
