import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from pictures import normal
from torch.testing import assert_close

from torchdenoise import ops


@pytest.mark.parametrize("wavelet", ops.WAVELETS)
@given(height=st.integers(1, 40), width=st.integers(1, 40), levels=st.integers(1, 3))
def test_inverts_at_any_size(wavelet, height, width, levels):
    image = normal((2, height, width))
    bands = ops.wavelet_transform(image, levels, wavelet)
    assert_close(
        ops.inverse_wavelet_transform(*bands, wavelet, image.shape), image, atol=1e-9, rtol=0
    )


def test_meyer_is_orthogonal_and_splits_by_frequency(device):
    image = normal((32, 48)).float().to(device)
    approximation, details = ops.wavelet_transform(image, 2)
    energy = approximation.square().sum() + sum(detail.square().sum() for detail in details)
    assert_close(energy, image.square().sum())
    assert_close(ops.inverse_wavelet_transform(approximation, details), image, atol=1e-5, rtol=0)
    wave = torch.cos(torch.arange(48.0) * 2 * torch.pi * 20 / 48).expand(32, 48)
    approximation, (detail,) = ops.wavelet_transform(wave)
    assert approximation.abs().max() + detail[1:].abs().max() < 1e-4


@pytest.mark.parametrize("wavelet", ops.WAVELETS[1:])
def test_matches_pywavelets_up_to_a_shift_and_a_sign(wavelet):
    image = normal((32, 48))
    approximation, (detail,) = ops.wavelet_transform(image, 1, wavelet)
    expected, (along_y, along_x, both) = pywt.dwt2(image.numpy(), wavelet, "periodization")
    np.testing.assert_allclose(approximation.numpy(), expected, atol=1e-9)
    for ours, theirs in zip(detail.numpy(), (along_x, along_y, both), strict=True):
        np.testing.assert_allclose(
            np.abs(np.fft.fft2(ours)), np.abs(np.fft.fft2(theirs)), atol=1e-7
        )
