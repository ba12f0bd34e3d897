"""Image filters, borders, sliding windows, resampling and the opponent colour transform."""

import functools
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import is_capturing, is_tracing
from .._core._memory import chunks
from .._core._shipped import as_table, constant

# From this size on, a CPU gains more from several vectorised ops than it loses by their overhead.
_LARGE_IMAGE = 1 << 16
# For other sides of a window, a CPU's `sum` is slower than adding shifted images.
_QUICK_SUMS = (1, 5, 6, 7, 8)
# A GPU sums a larger window along one axis at a time.
_LARGEST_WHOLE_WINDOW = 3
# It averages blocks of up to this side by pooling, and larger ones by a reduction.
_LARGEST_POOLED = 8

# Windows come in pieces of this length. On a CPU, a batch of narrow products is over twice as fast as
# one wide product.
PIECE = 256

# A CPU does not vectorise a sum of up to this length.
_SHORT_SUM = 7

# The transform's rows are whole numbers times a scale, so that grey has a chrominance of exactly 0.
_SIGNS = ((1, 1, 1), (1, 0, -1), (1, -2, 1))
_TRANSPOSED_SIGNS = tuple(zip(*_SIGNS, strict=True))
_SCALES = tuple(((squared_norm**-0.5,),) for squared_norm in (3, 2, 6))


def mirror_pad(image: Tensor, before: int, after: int | tuple[int, int] | None = None) -> Tensor:
    """Extend the last two axes by mirroring, edge pixel included, at any image size.

    Args:
        image: `(..., H, W)`.
        before: The pixels to add above and to the left.
        after: Those below and to the right: one number, or one for each. None is `before`.

    Returns:
        The larger image.

    >>> mirror_pad(torch.tensor([[1, 2]]), 3)[0]
    tensor([2, 2, 1, 1, 2, 2, 1, 1])
    """
    after = before if after is None else after
    below, beside = (after, after) if isinstance(after, int) else after
    return mirror_pad_axis(mirror_pad_axis(image, -2, before, below), -1, before, beside)


def mirror_pad_axis(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend one axis by mirroring. A gather takes one launch, but a CPU copies slices faster."""
    size = values.shape[axis]
    if is_large_on_a_cpu(values) and max(before, after) <= size:
        head, tail = values.narrow(axis, 0, before), values.narrow(axis, size - after, after)
        return torch.cat((head.flip(axis), values, tail.flip(axis)), axis)
    if is_tracing():
        return values.index_select(axis, _mirrored_indices(size, before, after, values.device))
    return values.index_select(axis, _cached_mirrored_indices(values, size, before, after))


def _mirrored_indices(
    size: int, before: int, after: int, device: torch.device | None = None
) -> Tensor:
    # ONNX takes no remainder by a symbolic number, nor that of a negative one.
    period = torch.full((), 2 * size, device=device) if is_tracing() else 2 * size
    phase = (torch.arange(before + size + after, device=device) + (period - 1) * before) % period
    return torch.minimum(phase, period - 1 - phase)


_cached_mirrored_indices = constant(_mirrored_indices)


def zero_pad_axis(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Pad one axis with zeros. On MPS, `F.pad` corrupts a large tensor along any but its last two."""
    shape = list(values.shape)
    head, tail = (
        values.new_zeros(*shape[:axis], count, *shape[axis + 1 :]) for count in (before, after)
    )
    return torch.cat((head, values, tail), axis)


def cut(values: Tensor, axis: int, start: int, length: int) -> Tensor:
    """Narrow a tensor along an axis. In a graph it copies, as a view's layout would depend on the size."""
    if is_tracing():
        return values.index_select(axis, torch.arange(length, device=values.device) + start)
    return values.narrow(axis, start, length)


def correlate(image: Tensor, kernels: Tensor) -> Tensor:
    """Correlate with kernels; leading axes broadcast, and the border is mirrored.

    It runs by FFT, as convolutions on CUDA keep only three digits.

    Args:
        image: Float `(..., H, W)`.
        kernels: `(..., k, k)` with k odd.

    Returns:
        `(..., H, W)`.
    """
    height, width = image.shape[-2:]
    padded = mirror_pad(image, kernels.shape[-1] // 2)
    size = [fast_fft_length(length) for length in padded.shape[-2:]]
    spectrum = torch.fft.rfft2(padded, size) * torch.fft.rfft2(kernels, size).conj()
    return torch.fft.irfft2(spectrum, size)[..., :height, :width]


def is_large_on_a_cpu(image: Tensor) -> bool:
    """Say whether several vectorised ops beat a single slow one for this image."""
    return not is_tracing() and image.device.type == "cpu" and image.numel() >= _LARGE_IMAGE


def box_sum(image: Tensor, size: int, padding: int = 0, divisor: int = 1) -> Tensor:
    """Sum every whole `size` x `size` window of `(..., H, W)`, and divide by `divisor`.

    The image is first extended by `padding` zeros on each side, which is at most `size // 2`.
    """
    if is_tracing():  # ONNX Runtime's pooling is slow, and `unfold` would fix the size.
        sums = F.pad(image, (padding,) * 4) if padding else image
        return sliding_sum(sliding_sum(sums, -2, size), -1, size) / divisor
    if image.device.type == "cpu" or not image.is_floating_point() or not image.numel():
        # A CPU's pooling is not vectorised.
        sums = F.pad(image, (padding,) * 4) if padding else image
        for axis in (-2, -1):
            if size in _QUICK_SUMS or not (is_large_on_a_cpu(image) and image.is_floating_point()):
                sums = (
                    sums.unfold(axis, sums.shape[axis] - size + 1, 1)
                    .movedim(-1, axis)
                    .sum(axis - 1)
                )
            else:
                sums = sliding_sum(sums, axis, size)
        return sums if divisor == 1 else sums.div_(divisor)
    planes = image if image.ndim in (3, 4) else image.reshape(-1, *image.shape[-2:])
    if size <= _LARGEST_WHOLE_WINDOW:
        sums = F.avg_pool2d(planes, size, 1, padding, divisor_override=divisor)
    else:
        sums = F.avg_pool2d(planes, (size, 1), 1, (padding, 0), divisor_override=1)
        sums = F.avg_pool2d(sums, (1, size), 1, (0, padding), divisor_override=divisor)
    return sums if planes is image else sums.view(*image.shape[:-2], *sums.shape[-2:])


def sliding_sum(values: Tensor, axis: int, count: int, step: int = 1) -> Tensor:
    """Sum each run of `count` values that lie `step` apart along an axis, in about log₂(count) passes."""
    length = values.shape[axis] - (count - 1) * step
    parts, start, width = [], 0, 1
    # `values` holds the sums of `width` terms, and each binary digit of the count takes one such sum.
    while width <= count:
        if count & width:
            parts.append(values.narrow(axis, start * step, length))
            start += width
        if 2 * width <= count:
            shorter = values.shape[axis] - width * step
            values = values.narrow(axis, 0, shorter) + values.narrow(axis, width * step, shorter)
        width *= 2
    return (
        parts[0]
        if len(parts) == 1
        else functools.reduce(Tensor.add_, parts[2:], parts[0] + parts[1])
    )


def box_mean(image: Tensor, size: int) -> Tensor:
    """Average the `size` x `size` window around each pixel, for an odd `size`."""
    return box_sum(mirror_pad(image, size // 2), size, divisor=size**2)


def running_sum(values: Tensor) -> Tensor:
    """Take cumulative sums along the last axis by doubling, as CUDA's `cumsum` is not deterministic."""
    reach = 1
    while reach < values.shape[-1]:
        values = values + F.pad(values[..., :-reach], (reach, 0))
        reach *= 2
    return values


def limit_spikes(image: Tensor, height: float) -> Tensor:
    """Clamp each pixel to near the span of its four neighbours.

    Args:
        image: Float `(B, C, H, W)`.
        height: How far beyond that span a pixel may lie, in the image's units.

    Returns:
        `(B, C, H, W)`.
    """
    padded = F.pad(image, (1, 1, 1, 1), "reflect" if min(image.shape[2:]) > 1 else "replicate")
    above, below = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    left, right = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    low = above.minimum(below).clamp_(max=left).clamp_(max=right).sub_(height)
    high = above.maximum(below).clamp_(min=left).clamp_(min=right).add_(height)
    return image.clamp(low, high)


def may_have_spikes(image: Tensor, height: float) -> bool:
    """Say whether `limit_spikes` may change an image. It takes a fifth of the passes, and a wait."""
    if is_capturing() or image.shape[3] < 2:
        return True
    lowest, highest = torch.stack(image.diff().aminmax()).cpu().tolist()
    return not (-height <= lowest and highest <= height)


def fast_fft_length(length: int) -> int:
    """Return the first even length from `length` on that has no prime factor above 7."""
    length += length % 2
    while 210**20 % length:
        length += 2
    return length


def window_offsets(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the x and the y of each pixel of a window relative to its centre, `(size * size,)` each."""
    steps = torch.arange(size, device=like.device, dtype=like.dtype) - (size - 1) / 2
    return steps.repeat(size), steps[:, None].expand(size, size).flatten()


class Windows:
    """Every `size` x `size` window of a batch, without a copy.

    The padded images are laid end to end on one axis. Window j has its top-left pixel at j, so any run
    of windows, across rows and across images, is one strided view.
    """

    def __init__(self, image: Tensor, size: int) -> None:
        self.size = size
        self._device = image.device
        images, _, self._height, self._width = image.shape
        self.pitch = self._width + size - 1
        self._shape = (images, self._height + size - 1, self.pitch)
        self._pixels = images * (self._height + size - 1) * self.pitch
        self.count = self._pixels + -self._pixels % PIECE

    def runs(self, cost: int, within: slice | None = None) -> Iterator[slice]:
        """Split the windows into runs that fit the memory budget, at `cost` elements a window."""
        first, last = (within.start, within.stop) if within else (0, self.count)
        for run in chunks((last - first) // PIECE, cost * PIECE, self._device):
            yield slice(first + run.start * PIECE, first + run.stop * PIECE)

    def flatten(self, image: Tensor) -> Tensor:
        """Flatten `(B, C, H, W)` to `(C, L)`, mirrored at the borders and long enough for every window."""
        flat = mirror_pad(image, self.size // 2).transpose(0, 1).flatten(1)
        return F.pad(flat, (0, PIECE + self.size * (self.pitch + self.size))).contiguous()

    def unflatten(self, values: Tensor) -> Tensor:
        """Rearrange one value for each window, `(..., count)`, as `(..., B, H, W)`."""
        images = values[..., : self._pixels].unflatten(-1, self._shape)
        return images[..., : self._height, : self._width]

    def neighbours(self, flat: Tensor, run: slice) -> Tensor:
        """View the pixels of a run of windows as `(k, k, C, L)`."""
        shape = (self.size, self.size, len(flat), run.stop - run.start)
        return flat[:, run.start :].as_strided(shape, (self.pitch, 1, flat.stride(0), 1))

    def times(self, weights: Tensor, flat: Tensor, run: slice) -> Tensor:
        """Multiply the pixels of a run of windows by `(k * k, L)` weights, giving `(k * k, C * L)`."""
        neighbours = self.neighbours(flat, run)
        product = neighbours.new_empty(neighbours.shape)
        torch.mul(weights.unflatten(0, (self.size, -1))[:, :, None], neighbours, out=product)
        return product.view(self.size**2, -1)


def window_sums(factors: Tensor, values: Tensor, out: Tensor) -> None:
    """Write `(M, k * k)` factors times `(k * k, C * L)` values to `out`, `(M, C, L)`."""
    if values.device.type != "cpu":  # cuBLAS would pad each narrow product to a whole tile.
        out.copy_(factors.mm(values).view(out.shape))
        return
    pieces = values.unflatten(1, (-1, PIECE)).transpose(0, 1)
    sums = torch.bmm(factors.expand(len(pieces), -1, -1), pieces).transpose(0, 1)
    out.unflatten(2, (-1, PIECE)).copy_(sums.unflatten(1, (out.shape[1], -1)))


def reduce(image: Tensor, scale: int) -> Tensor:
    """Sum blocks of `(B, C, H, W)` or `(B, C, D, H, W)`, so that unit noise stays unit noise."""
    if scale == 1:
        return image
    for axis in range(2, image.ndim):
        extra = (image.shape[axis] + scale - 1) // scale * scale - image.shape[axis]
        if is_tracing() or extra:
            image = mirror_pad_axis(image, axis, 0, extra)
    if image.ndim == 4:
        return block_means(image, scale).mul_(scale)
    # The depth goes first and by itself, as MPS has long lacked pooling and resizing in 3-D.
    thick = image.unflatten(2, (-1, scale)).sum(3) / scale**0.5
    return reduce(thick.flatten(1, 2), scale).unflatten(1, thick.shape[1:3])


def enlarge(image: Tensor, scale: int, size: torch.Size) -> Tensor:
    """Undo `reduce`, smoothly."""
    if image.ndim == 4:
        return at_pixels(image / scale, scale, size)
    deep = F.interpolate(image.flatten(3) / scale**0.5, scale_factor=(scale, 1), mode="bilinear")
    slices = deep[:, :, : size[0]].unflatten(3, image.shape[3:]).flatten(1, 2)
    return enlarge(slices, scale, size[1:]).unflatten(1, (-1, size[0]))


def block_means(image: Tensor, side: int) -> Tensor:
    """Average square blocks, as `F.avg_pool2d` does.

    A CPU is several times faster with sums of rows. A GPU would pool each large block on one thread.
    """
    is_large_on_a_gpu = image.device.type != "cpu" and side > _LARGEST_POOLED and not is_tracing()
    if not (is_large_on_a_gpu or is_large_on_a_cpu(image)):
        return F.avg_pool2d(image, side)
    height, width = (length // side * side for length in image.shape[2:])
    rows = image[..., :height, :width].unflatten(2, (-1, side))
    if is_large_on_a_gpu:
        return rows.unflatten(4, (-1, side)).mean((3, 5))
    blocks = rows.sum(3).unflatten(3, (-1, side))
    sums = blocks.sum(4) if side > _SHORT_SUM else functools.reduce(torch.add, blocks.unbind(4))
    return sums.div_(side**2)


def cell_means(image: Tensor, side: int) -> Tensor:
    """Average square cells of `(B, C, H, W)`. The last ones may be cut off by the border."""
    # A lone or cut-off cell would tie a graph to one size, so more are mirrored.
    if is_tracing():
        return reduce(mirror_pad(image, 0, side), side) / side
    if image.shape[2] % side or image.shape[3] % side:
        return F.avg_pool2d(image, side, ceil_mode=True)
    return block_means(image, side)


def at_pixels(cells: Tensor, side: int, size: Sequence[int]) -> Tensor:
    """Interpolate values of cells, as from `cell_means`, at the pixels of an image of this `size`."""
    large = F.interpolate(cells, scale_factor=side, mode="bilinear")
    return cut(cut(large, 2, 0, size[0]), 3, 0, size[1])


def evaluate_fit(fit: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Evaluate a regression on a grid between the pixels.

    The polynomials of the four nearest pixels are blended bilinearly, so the surface is continuous
    and a quadratic is exact.

    Args:
        fit: `(B, C, 6, H, W)` from a regression of order 2.
        rows: `(M,)` places in pixels, with pixel centres at whole numbers.
        columns: `(N,)` likewise.

    Returns:
        `(B, C, M, N)`.
    """
    # Along y first, which leaves a polynomial in x: its constant, slope and curvature.
    in_x = 0 * fit[:, :, :3, :1]
    for index, offset, share in _neighbours(rows.to(fit), fit.shape[3]):
        one, x, y, xx, xy, yy = fit.index_select(3, index).unbind(2)
        dy = offset[:, None]
        in_x = in_x + share[:, None] * torch.stack((one + dy * (y + dy * yy), x + dy * xy, xx), 2)
    result = 0 * in_x[:, :, 0, :, :1]
    for index, dx, share in _neighbours(columns.to(fit), fit.shape[4]):
        one, x, xx = in_x.index_select(4, index).unbind(2)
        result = result + share * (one + dx * (x + dx * xx))
    return result


def _neighbours(places: Tensor, length: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Return the index, the offset and the bilinear weight of the pixel on each side of some places."""
    before = places.floor()
    sides = ((before, 1 - (places - before)), (before + 1, places - before))
    clamped = [(index.clamp(0, length - 1), share) for index, share in sides]
    return [(index.long(), places - index, share) for index, share in clamped]


def rgb_to_opponent(image: Tensor) -> Tensor:
    """Rotate RGB to luminance, red-blue and green-magenta. White noise keeps its level.

    Args:
        image: Float `(..., 3, H, W)`, in any units.

    Returns:
        The three planes, `(..., 3, H, W)`, in the same units.

    >>> rgb_to_opponent(torch.ones(3, 1, 1)).flatten()
    tensor([1.7321, 0.0000, 0.0000])
    """
    image = _as_floats(image)
    return _combined(image, _SIGNS).mul_(as_table(image, _SCALES))


def opponent_to_rgb(image: Tensor) -> Tensor:
    """Undo `rgb_to_opponent`.

    Args:
        image: Float `(..., 3, H, W)` luminance, red-blue and green-magenta.

    Returns:
        RGB, `(..., 3, H, W)`.
    """
    image = _as_floats(image)
    return _combined(image * as_table(image, _SCALES), _TRANSPOSED_SIGNS)


def _as_floats(image: Tensor) -> Tensor:
    return image if image.is_floating_point() else image.to(torch.float32)


def _combined(image: Tensor, matrix: tuple[tuple[int, ...], ...]) -> Tensor:
    """Mix three channels by broadcasting, as a GPU pads so small a product, and may round it."""
    first, second, third = image.split(1, -3)
    columns = as_table(image, matrix)[..., None, None].unbind(1)
    return (first * columns[0]).addcmul_(second, columns[1]).addcmul_(third, columns[2])
