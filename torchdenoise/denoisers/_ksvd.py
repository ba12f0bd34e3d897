"""K-SVD denoising (Elad and Aharon, 2006), and what its multi-scale forms share with it.

With Rᵢ extracting patch i of the noisy image y, it learns a dictionary D and sparse codes αᵢ:

    minimise Σᵢ ‖αᵢ‖₀  subject to  ‖D αᵢ - Rᵢ y‖ ≤ ε.

The result is the mean of the patches D αᵢ. Equation numbers are those of Sulam, Ophir and Elad (2014).
"""

import math
import os
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._core import checks
from .._core._containers import image_of, samples_of, unpack
from .._core._devices import plain_arithmetic
from .._core._memory import chunks
from .._core._messages import about
from .._core._tensors import as_batch
from ..noise._normalisation import STRONG_WHITENING
from ..noise._sigma import Sigma
from ..ops import code_image, learn_dictionary, mirror_pad, overcomplete_dct
from ..ops._ksvd import ksvd_round
from ..ops._omp import training_patches
from ._base import Denoiser
from ._dictionary import Dictionary, shipped_dictionary
from ._pipeline import unit_noise_image

DictionaryOption: TypeAlias = Dictionary | Tensor | str | os.PathLike[str] | None

# Coding stops at this residual (ε of Eq. 1), in sigmas a pixel.
# The paper's 1.15 suits an unweighted mean.
_ERROR = 1.1
# Learning stops at this multiple of that, so that less noise gets into the atoms.
_LEARNING_ERROR = 1.08
# While learning, a code has at most one atom for 4 pixels.
_LEARNING_SPARSITY = 1 / 4
# Tuned: learning does not wait for this fraction of a plane's codes, the longest, which teach little.
_STRAGGLERS = 0.015
# Tuned: each round learns on one patch for 8 pixels. More cost time and gain nothing.
_PIXELS_PER_PATCH = 8
# A round has at least this sample size.
_FEWEST_PATCHES = 512
# It has at most this one.
_PATCHES_PER_ROUND = 8000
# Atoms would learn the noise of a smaller plane, so it gets fewer rounds, in proportion.
_PIXELS_FOR_ALL_ROUNDS = 128 * 128
# Tuned: up to this inertia also holds a small plane's atoms back.
_MOST_INERTIA = 400.0
# `learn` keeps at most this number of patches of each band.
_POOL = 1 << 17
# It codes each with at most 8 atoms.
_POOL_SPARSITY = 8
# The size of the dictionary that ships, which is the paper's.
_ATOMS = 256
# The side of its patches.
_PATCH_SIZE = 8


@dataclass(eq=False, repr=False)
class KSVD(Denoiser):
    """Codes every patch with a few atoms of a dictionary learned from the noisy image itself.

    It follows Elad and Aharon (2006). The luminance and each chrominance learn their own dictionary.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        atoms: The dictionary's size. None is that of `dictionary`, or 256.
        patch_size: The side of a patch in pixels. None is that of `dictionary`, or 8.
        iterations: Rounds of learning per image; 0 freezes the dictionary. An image or a band of
            under 128 x 128 pixels gets its share of them.
        dictionary: Where learning starts: a saved dictionary, or "dct". Also a `Dictionary` or
            `(K, n)` atoms. None is the one that ships, or the DCT at other sizes.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    sigma: Any = None
    _: KW_ONLY
    atoms: int | None = None
    patch_size: int | None = None
    iterations: int = 6
    dictionary: DictionaryOption = None
    strength: float = 1.0
    grain: float = 0.0
    chroma: float = 1.0

    method_names = ("ksvd",)
    _parts: ClassVar[tuple[str, ...]] = ("single",)
    _error_scale: ClassVar[float] = 1.0
    _whitening = STRONG_WHITENING

    def __post_init__(self) -> None:
        super().__init__(self.sigma, strength=self.strength, grain=self.grain, chroma=self.chroma)
        self.iterations = checks.integer("iterations", self.iterations, 0, checks.LARGEST_COUNT)
        self.dictionary = self._check_dictionary(self.dictionary)
        atoms, size = self._agreed("atoms", _ATOMS), self._agreed("patch_size", _PATCH_SIZE)
        self.atoms = checks.integer("atoms", atoms, 1, checks.LARGEST_DICTIONARY)
        self.patch_size = checks.integer("patch_size", size, 2, checks.LARGEST_PATCH)

    def __setattr__(self, name: str, value: Any) -> None:
        # A dataclass sets its fields before the module exists, and a denoiser has no parameters.
        given = name in ("sigma", "dictionary") and isinstance(value, nn.Parameter)
        super().__setattr__(name, value.detach() if given else value)

    @property
    def _side(self) -> int:
        return self.patch_size or _PATCH_SIZE

    def denoise_unit(self, image: Tensor) -> Tensor:
        return self._single_scale(image.flatten(0, 1))[0].reshape(image.shape)

    def learn(self, images: Any, sigma: Sigma = None, *, iterations: int = 40) -> Dictionary:
        """Learn one dictionary from many images.

        Args:
            images: A batch `(..., C, H, W)`, or an iterable of images of any sizes, read once. A
                `DataLoader` of `(image, label)` is one, and its labels are ignored.
            sigma: Their noise, in their own units. For clean images, pass the level that the
                dictionary will be used at.
            iterations: Rounds of learning.

        Returns:
            The atoms that this class needs, for `dictionary=`.

        >>> images = torch.rand(4, 1, 32, 32)
        >>> learned = KSVD(atoms=32, patch_size=4).learn(images, sigma=0.1, iterations=2)
        >>> KSVD(dictionary=learned, iterations=0).dictionary
        Dictionary(atoms=32, patch_size=4)
        """
        checks.integer("iterations", iterations)
        pools: dict[str, list[Tensor]] = {}
        levels = None
        for sample in samples_of(images):
            batch = as_batch(unpack(image_of(sample)).tensor)
            with plain_arithmetic(batch.device):
                planes = unit_noise_image(self, batch, sigma).flatten(0, 1)
                levels = levels or self._levels(planes)
                for name, bands, centred in self._training_bands(planes, levels):
                    pool = pools.setdefault(name, [])
                    pool.append(self._sample(bands, centred))
                    if sum(member.shape[1] for member in pool) > 2 * _POOL:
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
                tolerance = self._side * _ERROR * _LEARNING_ERROR
                learned[name] = learn_dictionary(
                    rounds, start, tolerance=tolerance, sparsity=_POOL_SPARSITY
                )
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
        """Learn on `(G, H, W)` planes, and return them coded, with their `(G, K, n)` atoms.

        `start` repeats along the planes.
        """
        size, (count, height, width) = self._side, planes.shape
        padded, first_atoms = self._padded(planes), start.repeat(count // len(start), 1, 1)
        sample = min(_PATCHES_PER_ROUND, max(height * width // _PIXELS_PER_PATCH, _FEWEST_PATCHES))
        share = min(height * width / _PIXELS_FOR_ALL_ROUNDS, 1)
        iterations, inertia = math.ceil(share * self.iterations), (1 - share) * _MOST_INERTIA
        longest = max(round(_LEARNING_SPARSITY * size**2), 1)
        looser, results, dictionaries = error * _LEARNING_ERROR, [], []
        # Each plane keeps a Gram matrix of its atoms, and a set of coefficients while it learns.
        for run in chunks(count, start.shape[1] * (start.shape[1] + sample) // 4, planes.device):
            atoms = first_atoms[run]
            if learn and iterations:
                # Eq. 2: code a sample of the patches, update the atoms, and repeat.
                atoms, limit = F.normalize(atoms, dim=2), planes.new_full((), size * looser)
                for patches in training_patches(
                    padded[run], size, looser, centred, sample, iterations
                ):
                    stragglers = int(_STRAGGLERS * patches.shape[1])
                    atoms = ksvd_round(patches, atoms, limit, longest, inertia, stragglers)
            # Eq. 1 for every patch, and Eq. 5 to average them.
            results.append(code_image(padded[run], atoms, error * self._error_scale, centred))
            dictionaries.append(atoms)
        return torch.cat(results)[:, :height, :width], torch.cat(dictionaries)

    def _padded(self, planes: Tensor) -> Tensor:
        below, beside = (max(self._side - side, 0) for side in planes.shape[1:])
        return mirror_pad(planes, 0, (below, beside))

    def _start(self, part: str, like: Tensor) -> Tensor:
        """Return the first atoms `(1 or 3, K, n)` for "single", "approximation" or a level, from "0"."""
        source = self.dictionary
        if source is None and (self.atoms, self._side) == (_ATOMS, _PATCH_SIZE):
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
        cosines = overcomplete_dct(self._side, self.atoms or _ATOMS, like)
        return cosines.expand(3 if part.isdigit() else 1, -1, -1)

    def _levels(self, planes: Tensor) -> int:
        return 0

    def _training_bands(self, planes: Tensor, levels: int) -> Iterator[tuple[str, Tensor, bool]]:
        """Yield each part's name, its `(G, 1 or 3, h, w)` data, and whether it is centred."""
        yield "single", planes[:, None], True

    def _sample(self, bands: Tensor, centred: bool) -> Tensor:
        count = max(2 * _PATCHES_PER_ROUND // len(bands), 256)
        planes = self._padded(bands.flatten(0, 1))
        (patches,) = training_patches(planes, self._side, _ERROR, centred, count, 1)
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
                    about(
                        "dictionary",
                        f"has no `{part}` atoms, which {name} needs; pass one from {name}().learn(images).",
                        f"--dictionary has no `{part}` atoms; pass a dictionary "
                        "that was learned for this method.",
                    )
                )
        return given

    def _agreed(self, option: str, default: Any) -> Any:
        """Return an option's value, which must agree with that of a given dictionary."""
        given = getattr(self, option)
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
    """Cut each image's patches to an equal number, so that early images are not forgotten."""
    share = max(_POOL // len(pool), 1)
    return [member[:, :: -(-member.shape[1] // share)].clone() for member in pool]
