"""Blind estimation of a `NoiseModel` from single images.

The defects are classified and repaired first. Then the random noise is fitted, and the fit is tested by
its method noise. A fit that fails gives way to the first fallback that passes.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core._memory import chunks, even_runs, retrying
from ..._core._tensors import float_dtype, index_for
from .._fields import Fields, select_rows
from .._findings import Findings
from .._model import NoiseModel
from .._planes import BANDS, is_grey
from ..components import (
    BY_CHANNEL,
    COMPONENTS,
    FIELDS,
    FLAGS,
    Classified,
    Doubt,
    Estimation,
    without_guesses,
)
from ._fit import Fit
from ._levels import fit_levels
from ._method_noise import MethodNoise, remove_peaks
from ._networks import Networks, shipped_networks
from ._patch_features import cut_patches, describe_patches
from ._sample import SMALLEST_SIDE, Sample, mosaic_sites, patches_in, take_sample
from ._spectrum import Planes, find_planes, measure_spectrum
from ._white_level import channel_levels

# Channels are measured 16 at a time. More would add memory and no accuracy.
_MOST_CHANNELS = 16
# The scratch elements for each patch, which are its pixels.
_PATCH_COST = 256
# Channels that are measured apart lose their correlation, which a camera's noise has. So unless the
# noise is white, that must lower the level this far.
_FAR_LOWER = 0.7
# Smaller images hold too few values for a test.
_SMALLEST_TESTED = 16
# A model that was measured without the peaks replaces the first if its level is this much lower.
_CLEARLY_LOWER = 0.8
# A tiny image's level is a guess that matters from this fraction of its standard deviation.
_LEVEL_AT_STAKE = 0.03


class _Fitted(NamedTuple):
    """The fields of the random noise. Noise that is white and Gaussian needs no test.

    `needs_test` is a bool if it holds for the whole batch, and else `(B,)`.
    """

    fields: Fields
    needs_test: Tensor | bool = True


def measure_noise(
    batch: Tensor, findings: Findings, device: torch.device, frames: int = 1
) -> NoiseModel:
    """Measure the model of a finite `(B, C, H, W)` batch. Each run of `frames` images is pooled."""
    (images, channels, height, width), overrides = batch.shape, findings._overrides()
    if findings.mosaic and channels != 1:
        raise ValueError(f"a mosaic has one channel, but the image has {channels}; pass one plane.")
    if min(height, width) < SMALLEST_SIDE * (2 if findings.mosaic else 1) or images == 0:
        return NoiseModel._from_fields(**_measure_white(batch, overrides, device, frames))
    if channels > _MOST_CHANNELS:
        return _by_channel_groups(batch, findings, device, frames)
    cost = frames * channels * patches_in(batch) * _PATCH_COST

    def attempt() -> list[Fields]:
        networks, runs = shipped_networks(device), chunks(images // frames, cost, device)
        parts = (batch[run.start * frames : run.stop * frames] for run in runs)
        return [_measure(take_sample(part, device, frames), overrides, networks) for part in parts]

    measured = retrying(attempt, device)
    if len(measured) == 1:
        return NoiseModel._from_fields(**measured[0])
    if len({each["levels"].shape[1] for each in measured}) > 1:
        measured = [_with_four_sites(each) for each in measured]
    return NoiseModel._from_fields(**{k: torch.cat([x[k] for x in measured]) for k in measured[0]})


def _measure(sample: Sample, overrides: Mapping[str, bool], networks: Networks) -> Fields:
    """Measure a sample. A mosaic is measured as four unrelated channels."""
    estimation = _classify(sample, overrides, networks)
    mosaics = len(estimation.flagged.get("mosaic", ()))
    fields = {} if mosaics == len(sample.centre) else _complete(estimation, networks)
    if mosaics:
        sites = sample.with_values(mosaic_sites(sample.values))
        of_sites = _complete(_classify(sites, overrides, networks), networks)
        mosaic = estimation.fields["mosaic"].to(of_sites["levels"].device)
        fields = select_rows(mosaic, of_sites, _with_four_sites(fields)) | {"mosaic": mosaic}
    return fields


def _classify(sample: Sample, overrides: Mapping[str, bool], networks: Networks) -> Estimation:
    """Decide each flag that is not overridden. Only images that pass its screening test are classified."""
    screens = {
        component.name: passed
        for component in COMPONENTS
        if (passed := component.screen(sample)) is not None
    }
    suspects, pools = (
        _where_true(screens, sample.frames),
        sample.values.unflatten(0, (-1, sample.frames)),
    )
    never = pools.new_zeros(len(pools), dtype=torch.bool)
    flags = {}
    for component in COMPONENTS:
        if (
            isinstance(component, Classified)
            and component.name in suspects.keys() - overrides.keys()
        ):
            asked = index_for(suspects[component.name], pools.device)
            flags[component.name] = never.clone()
            flags[component.name][asked] = component.classify(pools[asked], networks)
    true = [name for name in FLAGS if overrides.get(name) and name in screens]
    found = _where_true(flags) | {name: list(range(len(pools))) for name in true}
    flags |= {name: ~never if name in true else never for name in FLAGS if name not in flags}
    fields = flags | {"doubts": pools.new_zeros(len(pools))}
    # A new sample, as the screens' intermediate results are no longer needed.
    return Estimation(sample.with_values(sample.values), fields, overrides, set(suspects), found)


def _where_true(flags: Fields, frames: int = 1) -> dict[str, list[int]]:
    """List the runs of `frames` images in which each flag is ever true. It waits for the device once.

    Flags that are never true are left out.
    """
    rows = torch.stack(list(flags.values())).cpu().tolist() if flags else []
    indices = (sorted({at // frames for at, flag in enumerate(row) if flag}) for row in rows)
    return {name: each for name, each in zip(flags, indices, strict=True) if each}


def _complete(estimation: Estimation, networks: Networks) -> Fields:
    """Repair the defects, and fit and test what remains. The result is in the image's units."""
    for component in COMPONENTS:
        component.detect(estimation)
    unrelated = estimation.fields["unrelated_channels"]
    _fit_and_test(
        estimation,
        lambda sample: _fit(
            sample, unrelated, networks, estimation.overrides, estimation.suspected
        ),
        saturated="clipping" in estimation.suspected,
    )
    for component in COMPONENTS:
        component.review(estimation)
    return in_image_units(estimation.fields, estimation.sample)


def _fit(
    sample: Sample,
    unrelated: Tensor,
    networks: Networks,
    overrides: Mapping[str, bool],
    suspected: Collection[str],
) -> _Fitted:
    grey, patches = grey_pools(sample), cut_patches(sample)
    described = describe_patches(patches)
    levels = fit_levels(patches, described, networks, overrides.get("position"))
    planes = find_planes(patches, levels, unrelated | grey, "unrelated_channels" not in overrides)

    def fitted_in(planes: Planes) -> _Fitted:
        spectrum = measure_spectrum(
            patches, described, levels, planes, networks, overrides.get("direction")
        )
        fit = Fit(patches, levels, planes, spectrum, grey, networks, overrides, suspected)
        fields = {name: x for component in COMPONENTS for name, x in component.fit(fit).items()}
        look = spectrum.close_look
        return _Fitted(fields, False if look is None else ~look.plain)

    fields, needs_test = fitted_in(planes)
    if planes.factor is not None and planes.crowded.any().cpu():
        # On dense print the covariance is that of the ink, but each channel alone shows its noise.
        apart = fitted_in(find_planes(patches, levels, torch.ones_like(unrelated))).fields
        # Either fit may have taken no close look, and so have no doubts.
        none = torch.zeros_like(levels.curve[:, 0, 0])
        fields, apart = (_with_doubts(each, none) for each in (fields, apart))
        apart["unrelated_channels"] = unrelated & ~grey
        alone, together = (each["levels"].mean(2).norm(dim=1) for each in (apart, fields))
        is_white = (apart["spectrum"] == apart["spectrum"][..., :1]).all(2).any(1)
        is_lower = alone < torch.where(is_white, together, _FAR_LOWER * together)
        fields = select_rows(planes.crowded & is_lower, apart, fields)
    return _Fitted(fields, needs_test)


def grey_pools(sample: Sample) -> Tensor:
    """Find the pools of frames that are grey but stored as three equal channels, `(B,)`."""
    grey = is_grey(sample.values)
    return grey.view(-1, sample.frames).all(1) if sample.frames > 1 else grey


def _fit_and_test(
    estimation: Estimation, fit: Callable[[Sample], _Fitted], saturated: bool = True
) -> None:
    """Fit and test a model. The fallbacks are a fit without spectral peaks, white noise, and no noise."""
    sample, shown = estimation.sample, estimation.sample.middle_frames
    fields, needs_test = fit(sample)
    doubts = estimation.fields["doubts"]
    fields = _with_doubts(fields, doubts)
    if needs_test is not False and min(shown.shape[2:]) >= _SMALLEST_TESTED:
        method_noise = MethodNoise(shown, fields, saturated, needs_test)
        if method_noise.any_peaks:
            plain = sample.with_values(remove_peaks(sample.values))
            other = _with_doubts(fit(plain).fields, doubts)
            is_clearly_lower = _peak_level(other) < _CLEARLY_LOWER * _peak_level(fields)
            lower = method_noise.has_peaks & is_clearly_lower
            # A pattern looks like texture, so the fit without it knows better what is in doubt.
            own_doubts = other["doubts"].add(lower, alpha=Doubt.PATTERN)
            own_doubts = own_doubts.where(method_noise.has_peaks, fields["doubts"])
            fields = select_rows(lower, other, fields) | {"doubts": own_doubts}
            shown = torch.where(lower.view(-1, 1, 1, 1), plain.middle_frames, shown)
            method_noise = MethodNoise(shown, fields, needs_test=needs_test)
        if method_noise.any_fails:
            white = _quietest_white(fields, shown)
            nothing = white | {
                "levels": torch.zeros_like(white["levels"]),
                "doubts": without_guesses(fields["doubts"]) + Doubt.ANY_NOISE,
            }
            fallback = select_rows(MethodNoise(shown, white).is_noise, white, nothing)
            fields = select_rows(method_noise.is_noise, fields, fallback)
        estimation.method_noise = method_noise
    estimation.fields |= fields


def _with_doubts(fields: Fields, doubts: Tensor) -> Fields:
    """Add earlier `doubts` to those of a fit, if it has any."""
    return fields | {"doubts": doubts + fields["doubts"] if "doubts" in fields else doubts}


def _peak_level(fields: Fields) -> Tensor:
    """Return the level in the strongest band of the first plane, `(B,)`."""
    factor = fields["position"].mean((1, 2)) if "position" in fields else 1
    return fields["levels"].mean((1, 2)) * factor * fields["spectrum"][:, 0].amax(1)


def _quietest_white(fields: Fields, values: Tensor) -> Fields:
    """Return white noise at the level of the image's quietest parts, with no curve, map or bias."""
    quietest = fields["levels"].amin(2)
    if "position" in fields:
        quietest = quietest * fields["position"].amin((1, 2))[:, None]
    level = torch.minimum(quietest, channel_levels(values))
    neutral = {
        field.name: torch.full_like(fields[field.name], field.neutral)
        for field in FIELDS
        if field.neutral is not None and field.name in fields
    }
    levels, doubts = level[..., None].expand_as(fields["levels"]), fields["doubts"] + Doubt.MODEL
    return fields | neutral | {"levels": levels, "doubts": doubts}


def in_image_units(fields: Fields, sample: Sample) -> Fields:
    scale = sample.scale
    fields = {name: x.to(scale.device) for name, x in fields.items()}
    fields = {name: x.to(scale.dtype) if x.is_floating_point() else x for name, x in fields.items()}
    for component in COMPONENTS:
        if component.name in fields:
            fields |= component.rescale(fields, sample)
    return fields


def _with_four_sites(fields: Fields) -> Fields:
    """Repeat a plain image's channel four times, so that it can share a batch with a mosaic."""
    return {name: x.expand(-1, 4, -1) if name in BY_CHANNEL else x for name, x in fields.items()}


def _measure_white(
    batch: Tensor, overrides: Mapping[str, bool], device: torch.device, frames: int
) -> Fields:
    """Measure only a level for each channel, for an image that is too small to show more."""
    if overrides.get("mosaic") and min(batch.shape[2:]) > 1:
        batch = mosaic_sites(batch.to(float_dtype(batch.dtype)))

    def fit(values: Tensor) -> Fields:
        levels = channel_levels(values)[..., None]
        levels = levels.unflatten(0, (len(levels) // frames, frames)).mean(1)
        spectrum = torch.ones_like(levels).expand(-1, -1, BANDS)
        return {"levels": levels, "brightness": torch.zeros_like(levels), "spectrum": spectrum}

    if len(batch) == 0:
        return fit(batch)
    sample, count = take_sample(batch, device, frames), len(batch) // frames
    zeros = sample.values.new_zeros(count)
    flags = {
        name: torch.full_like(zeros, overrides.get(name, False), dtype=torch.bool) for name in FLAGS
    }
    estimation = Estimation(sample, flags | {"doubts": zeros}, overrides)
    _fit_and_test(estimation, lambda each: _Fitted(fit(each.values)))
    for component in COMPONENTS:
        component.review(estimation)
    # So few pixels cannot tell noise from detail.
    contrast = sample.middle_frames.std((2, 3), correction=0)
    is_at_stake = (estimation.fields["levels"][..., 0] > _LEVEL_AT_STAKE * contrast).any(1)
    estimation.fields["doubts"] = estimation.fields["doubts"].add(is_at_stake, alpha=Doubt.SMALL)
    fields = in_image_units(estimation.fields, sample)
    if batch.shape[1] == 3 and "unrelated_channels" not in overrides:
        fields["unrelated_channels"] = (fields["levels"][..., 0] == 0).any(1)
    return fields | {"brightness": torch.zeros_like(fields["brightness"])}


def _by_channel_groups(
    batch: Tensor, findings: Findings, device: torch.device, frames: int
) -> NoiseModel:
    """Measure many channels a few at a time. The fields that they share are the first group's."""
    findings = replace(findings, position=False, clipping=False, tone_curve=False)
    runs = even_runs(batch.shape[1], _MOST_CHANNELS)
    groups = [measure_noise(batch[:, run], findings, device, frames) for run in runs]
    joined = {name: torch.cat([getattr(each, name) for each in groups], 1) for name in BY_CHANNEL}
    return groups[0]._with(**joined)
