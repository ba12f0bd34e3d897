"""The metrics leave out masked pixels, and doubt a range that cannot be right."""

import numpy as np
import pytest
from pictures import add_noise, grey

import torchdenoise as td

CLEAN = grey()[0].numpy()
NOISY = add_noise(grey(), 10)[0].numpy()


@pytest.mark.parametrize("metric", [td.metrics.psnr, td.metrics.ssim])
@pytest.mark.parametrize("masked", ["image", "reference"])
def test_masked_pixels_are_left_out(metric, masked):
    pair = {"image": NOISY.copy(), "reference": CLEAN.copy()}
    pair[masked][:, 40:] = 1e9
    pair[masked] = np.ma.masked_equal(pair[masked], 1e9)
    expected = metric(NOISY[:, :40], CLEAN[:, :40], 255)
    assert float(metric(**pair, data_range=255)) == pytest.approx(float(expected), rel=1e-4)


def test_a_mask_over_everything_is_refused():
    with pytest.raises(ValueError, match="leave nothing"):
        td.metrics.mse(np.ma.masked_all(CLEAN.shape), CLEAN)


def test_a_range_that_cannot_be_right_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="pass data_range"):
        td.metrics.psnr(NOISY, CLEAN)
    for reference, span in ((CLEAN, 1), (CLEAN / 255, 255), (CLEAN.astype(np.int32), ...)):
        with pytest.warns(td.DenoiseWarning, match="means little"):
            td.metrics.psnr(reference + 1, reference, span)
    with pytest.warns(td.DenoiseWarning, match="different units"):
        td.metrics.psnr(NOISY / 255, CLEAN.astype(np.uint8))
