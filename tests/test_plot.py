"""The pictures show the right data."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from pictures import add_noise, colour, grey, rms

import torchdenoise as td


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_compare_shows_the_zoom_and_the_residual():
    noisy = add_noise(colour())
    figure = td.plot.compare(noisy, {"truth": colour()}, colour(), zoom=(5, 6, 20))
    whole, zoom, residual = (axis.images[0].get_array() for axis in figure.axes[1::2])
    assert figure.axes[1].get_title() == "truth, RMSE 0"
    assert np.array_equal(zoom, whole[5:25, 6:26])
    assert np.corrcoef(residual.ravel(), (noisy - colour()).permute(1, 2, 0).flatten())[0, 1] > 0.99


def test_kernels_lie_along_an_edge():
    edge = torch.zeros(1, 24, 24)
    edge[..., 12:] = 200
    kernel = td.plot.kernels(add_noise(edge, 10), 10).axes[0].images[1].get_array()[:13, :13]
    assert kernel.sum(1).std() < kernel.sum(0).std() / 2


def test_clusters_shows_the_label_map():
    noisy = add_noise(grey())
    shown = td.plot.clusters(noisy, 25).axes[1].images[0].get_array()
    assert np.array_equal(shown, td.KLLD().analyse(noisy, 25).labels[0])


def test_atoms_are_tiled():
    assert td.plot.atoms().axes[0].images[0].get_array().shape[:2] == (16 * 9, 16 * 9)
    shown = td.plot.atoms(torch.eye(4)).axes[0].images[0].get_array()[..., 0]
    assert shown[0, :5].tolist() == [1, 0, 1, 0, 1]


def test_convergence_ends_at_the_model_s_error():
    noisy, model = add_noise(grey()), td.SteeringKernel(iterations=3)
    errors = (
        td.plot.convergence(noisy, grey(), 25, models={"it": model}).axes[0].lines[0].get_ydata()
    )
    assert errors[0] > errors[2] == pytest.approx(rms(model(noisy, 25) - grey()) ** 2, rel=1e-4)


def test_noise_shows_the_levels():
    figure = td.plot.noise(add_noise(torch.zeros(3, 128, 128), 8))
    assert figure.axes[0].lines[2].get_ydata() == pytest.approx(8, rel=0.1)


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        td.plot.atoms()


@pytest.mark.parametrize(
    ("length", "shape", "picture"),
    [
        (16, None, (10, 10, 3)),
        (48, None, (10, 10, 3)),
        (18, (2, 3, 3), (6, 8, 3)),
        (16, (16,), None),
        (30, None, None),
    ],
)
def test_atoms_are_drawn_as_grey_or_colour_patches_or_as_curves(length, shape, picture):
    axis = td.plot.atoms(torch.linspace(0, 1, 4 * length).view(4, -1), shape=shape).axes[0]
    assert [image.get_array().shape for image in axis.images] == [picture] * bool(picture)
    assert len(axis.lines) == (0 if picture else 4)
