"""K-SVD denoising, and what its multi-scale forms share with it."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from .. import _options
from .._containers import unpack
from .._tensors import as_batch, plain_arithmetic
from ..noise._measured import NEARLY_FULL
from ..noise._sigma import Sigma
from ..ops._dictionary import learn_dictionary, overcomplete_dct
from ..ops._filters import mirror_pad
from ..ops._sparse_coding import code_image, training_patches
from ._base import Denoiser
from ._dictionary import Dictionary, shipped_dictionary

DictionaryOption: TypeAlias = Dictionary | Tensor | str | os.PathLike[str] | None

# The residual to stop at, in sigmas a pixel. The paper's 1.15 suits an unweighted average.
_ERROR = 1.1
# Learning stops sooner, so that less noise gets into the atoms.
_LEARNING_ERROR = 1.08
_PATCHES_PER_ROUND = 8000
# What `learn` keeps of each band of a whole set of images.
_POOL = 1 << 17


class KSVD(Denoiser):
    """Codes every patch with a few atoms of a dictionary learned from the noisy image itself
    (Elad and Aharon, 2006). Luminance and each chrominance learn their own.

    Args:
        atoms: The dictionary's size. None is that of `dictionary`, or 256.
        patch_size: The side of a patch. None is that of `dictionary`, or 8.
        iterations: Rounds of learning per image; 0 freezes the dictionary.
        dictionary: Where learning starts: a `Dictionary`, its file, `(K, n)` atoms, or "dct". None
            is the one that ships, trained on photographs, or the DCT at other sizes.
    """

    _parts: ClassVar[tuple[str, ...]] = ("single",)
    _error_scale: ClassVar[float] = 1.0
    _whitening = NEARLY_FULL

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        atoms: int | None = None,
        patch_size: int | None = None,
        iterations: int = 6,
        dictionary: DictionaryOption = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength)
        self.iterations = _options.integer("iterations", iterations, 0)
        self.dictionary = self._check_dictionary(dictionary)
        self.atoms = _options.integer("atoms", self._agreed("atoms", atoms, 256))
        self.patch_size = _options.integer(
            "patch_size", self._agreed("patch_size", patch_size, 8), 2
        )

    def denoise_unit(self, image: Tensor) -> Tensor:
        return self._single_scale(image.flatten(0, 1))[0].reshape(image.shape)

    def learn(self, images: Any, sigma: Sigma = None, *, iterations: int = 40) -> Dictionary:
        """Learn one dictionary from a batch, or an iterable of images of any sizes, read once.

        `sigma` is their noise. For clean images, pass the level that they will be used at.

        >>> images = torch.rand(4, 1, 32, 32)
        >>> learned = KSVD(atoms=32, patch_size=4).learn(images, sigma=0.1, iterations=2)
        >>> KSVD(dictionary=learned, iterations=0).dictionary
        Dictionary(atoms=32, patch_size=4)
        """
        _options.integer("iterations", iterations)
        pools: dict[str, list[Tensor]] = {}
        levels = None
        lone = hasattr(images, "shape") or not isinstance(images, Iterable)
        for image in [images] if lone else images:
            batch = as_batch(unpack(image).tensor)
            with plain_arithmetic(batch.device):
                planes = self._unit_image(batch, sigma).flatten(0, 1)
                levels = levels or self._levels(planes)
                for name, bands, centred in self._training_bands(planes, levels):
                    pool = pools.setdefault(name, [])
                    pool.append(self._sample(bands, centred))
                    if sum(each.shape[1] for each in pool) > 2 * _POOL:
                        pools[name] = _thinned(pool)
        if not pools:
            raise ValueError("images is empty; pass at least one image to learn from.")
        learned = {}
        for name, pool in pools.items():
            signals = torch.cat(pool, 1)
            stride = -(-signals.shape[1] // (3 * _PATCHES_PER_ROUND))
            rounds = (
                signals[:, done % stride :: stride].contiguous() for done in range(iterations)
            )
            with plain_arithmetic(signals.device):
                start = self._start(name, signals)
                tolerance = self.patch_size * _ERROR * _LEARNING_ERROR
                learned[name] = learn_dictionary(rounds, start, tolerance=tolerance, sparsity=8)
        single = learned.pop("single", None)
        by_band = [learned.pop("approximation"), *learned.values()] if learned else None
        return Dictionary(
            None if single is None else single[0],
            None if by_band is None else torch.cat(by_band),
            getattr(self, "wavelet", "meyer"),
        )

    def _single_scale(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        return self._code(planes, self._start("single", planes), _ERROR, centred=True)

    def _code(
        self, planes: Tensor, start: Tensor, error: float, centred: bool, learn: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Learn on `(G, H, W)` planes and code them. Returns them and their `(G, K, n)` atoms.

        `start` repeats along the planes.
        """
        size, (count, height, width) = self.patch_size, planes.shape
        padded, atoms = self._padded(planes), start.repeat(count // len(start), 1, 1)
        if learn and self.iterations:
            sample = min(_PATCHES_PER_ROUND, max(height * width // 8, 512))
            looser = error * _LEARNING_ERROR
            rounds = training_patches(padded, size, looser, centred, sample, self.iterations)
            atoms = learn_dictionary(rounds, atoms, tolerance=size * looser, sparsity=size**2 // 4)
        coded = code_image(padded, atoms, error * self._error_scale, centred)
        return coded[:, :height, :width], atoms

    def _padded(self, planes: Tensor) -> Tensor:
        below, beside = (max(self.patch_size - side, 0) for side in planes.shape[1:])
        return mirror_pad(planes, 0, (below, beside))

    def _start(self, part: str, like: Tensor) -> Tensor:
        """The first atoms `(1 or 3, K, n)` of "single", "approximation" or a level, from "0"."""
        source = self.dictionary
        if source is None and (self.atoms, self.patch_size) == (256, 8):
            source = shipped_dictionary()
        if isinstance(source, Dictionary):
            if part == "single" and source.single is not None:
                return source.single[None].to(like)
            if part != "single" and source.bands is not None:
                if part == "approximation":
                    return source.bands[:1].to(like)
                return (
                    source.bands[1:]
                    .unflatten(0, (-1, 3))[min(int(part), source.levels - 1)]
                    .to(like)
                )
        cosines = overcomplete_dct(self.patch_size, self.atoms, like)
        return cosines.expand(3 if part.isdigit() else 1, -1, -1)

    def _levels(self, planes: Tensor) -> int:
        return 0

    def _training_bands(self, planes: Tensor, levels: int) -> Iterator[tuple[str, Tensor, bool]]:
        """Each part of a dictionary: its name, its `(G, 1 or 3, h, w)` data, and if it is centred."""
        yield "single", planes[:, None], True

    def _sample(self, bands: Tensor, centred: bool) -> Tensor:
        count = max(2 * _PATCHES_PER_ROUND // len(bands), 256)
        planes = self._padded(bands.flatten(0, 1))
        (patches,) = training_patches(planes, self.patch_size, _ERROR, centred, count, 1)
        return patches.unflatten(0, bands.shape[:2]).transpose(0, 1).flatten(1, 2)

    def _check_dictionary(self, given: DictionaryOption) -> Dictionary | str | None:
        if given is None or (isinstance(given, str) and given == "dct"):
            return given
        if isinstance(given, Tensor):
            given = Dictionary(bands=given) if given.ndim == 3 else Dictionary(given)
        elif isinstance(given, str | os.PathLike):
            given = Dictionary.load(given)
        elif not isinstance(given, Dictionary):
            raise TypeError(
                f"dictionary is a {type(given).__name__}; pass a td.Dictionary, its file, "
                "a tensor of atoms, 'dct' or None."
            )
        for part in self._parts:
            if getattr(given, part) is None:
                name = type(self).__name__
                raise ValueError(
                    f"dictionary has no `{part}` atoms, which {name} needs; "
                    f"pass one from {name}().learn(images)."
                )
        return given

    def _agreed(self, option: str, given: Any, default: Any) -> Any:
        """An option that a given dictionary settles."""
        if not isinstance(self.dictionary, Dictionary):
            return default if given is None else given
        own = getattr(self.dictionary, option)
        if given is not None and given != own:
            raise ValueError(
                f"{option} is {given!r}, but the dictionary has {own!r}; leave {option} out, "
                "or learn a dictionary to match."
            )
        return own


def _thinned(pool: list[Tensor]) -> list[Tensor]:
    """Cut each image's patches to an equal share, so that early images do not fade."""
    share = max(_POOL // len(pool), 1)
    return [each[:, :: -(-each.shape[1] // share)].clone() for each in pool]
