"""`torch.set_default_dtype` changes no result."""

import pytest
import torch
from pictures import add_noise, colour, normal

import torchdenoise as td
from torchdenoise._core import _shipped

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"quality": "realtime"}
IMAGE = add_noise(colour(64, 70), 12)
STACK = add_noise(colour(36, 40).expand(4, -1, -1, -1), 12)
VECTORS = 900 + 300 * normal((300, 12)).float()
KNOWN = normal((300, 12), 1) > -0.5
POINTS = (10 + 4 * normal((1, 300, 2), 2)).float()


def camera():
    options = {"impulses": True, "row_stripes": True, "tone_curve": (0.6, 0), "clipping": (0, 255)}
    return td.NoiseModel([5, 12], [0, 255], [7, 6, 5, 4, 3, 2, 1], **options)


CALLS = {
    "default": lambda: td.denoise(IMAGE),
    "bytes": lambda: td.denoise(IMAGE.clamp(0, 255).byte(), **QUICK),
    "model": lambda: td.denoise(IMAGE, camera(), **QUICK),
    "sample": lambda: camera().sample(IMAGE, generator=torch.Generator().manual_seed(0)),
    "steering": lambda: td.SteeringKernel()(STACK[0], 12),
    "klld": lambda: td.KLLD()(STACK[0], 12),
    "ksvd": lambda: td.KSVD()(STACK[0, :1], 12),
    "clip": lambda: td.denoise(STACK, time_axis=0, quality="fast"),
    "error": lambda: td.estimate_error(IMAGE, **QUICK),
    "deblur": lambda: td.deblur(IMAGE[:1], td.psf.gaussian(1.2)),
    "blind": lambda: td.deblur(IMAGE[:1], sigma=12),
    "upscale": lambda: td.upscale(STACK[0], 1.5, **QUICK),
    "inpaint": lambda: td.inpaint(STACK[0], STACK[1, 0] > 150, **QUICK),
    "kmeans": lambda: td.ops.kmeans(VECTORS, 5)[0],
    "masked ksvd": lambda: td.ops.ksvd(VECTORS, 20, sparsity=2, iterations=2, mask=KNOWN)[0],
    "lasso": lambda: td.ops.lasso(VECTORS, VECTORS[:20] / 3000, 50),
    "scattered": lambda: td.ops.scattered_regression(POINTS, VECTORS[None, :, :1], (20, 20)),
    "ssim": lambda: td.metrics.ssim(IMAGE, colour(64, 70), 255),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_default_dtype_changes_nothing(call, dtype, monkeypatch):
    expected = call()
    monkeypatch.setattr(_shipped, "_resident", {})  # The cached tables must be built under it too.
    torch.set_default_dtype(dtype)
    try:
        result = call()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(result, expected, rtol=0, atol=0)
