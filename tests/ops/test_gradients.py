"""Every public stage follows the rule on gradients that docs/api/stages.md states."""

import re
from pathlib import Path

import pytest
import torch
from pictures import normal
from torch.utils._pytree import tree_leaves

from torchdenoise import ops


def matrices():
    return ops.steering_matrices(ops.pilot_gradients(50 * normal((1, 1, 12, 12), 1)))


def grid(image):
    return ops.patch_grid(image, 3)


def rows(image):
    return image[0]


def atoms(count=14):
    return torch.nn.functional.normalize(normal((count, 12), 2))


def averaged(image):
    average = ops.PatchAverage(image, 3)
    average.add(ops.extract_patches(image, grid(image), 3), grid(image))
    return average.result()


def updated(image):
    codes = ops.omp(rows(image), atoms(), sparsity=2)
    return ops.ksvd_update(rows(image), atoms().expand(3, -1, -1), *codes)


def groups(image):
    return ops.match_patches(image[:, :1], 4, 4, 4, 3)


KNOWN = normal((1, 1, 12, 12), 3) > -0.5
# Each takes a `(1, 3, 12, 12)` image.
STAGES = {
    "PatchAverage": averaged,
    "best_bandwidth": lambda x: ops.best_bandwidth(x, 3, 1),
    "bilateral_regression": lambda x: [ops.bilateral_regression(x, 1, 2, 3, n) for n in (0, 1)],
    "classic_regression": lambda x: ops.classic_regression(x, 1, 3, 1),
    "cluster_pca": lambda x: ops.cluster_pca(x, grid(x), grid(x)[None] % 2, 2, 3).variances,
    "code_image": lambda x: ops.code_image(
        x[0], ops.overcomplete_dct(3, 9, x).expand(3, -1, -1), 0.5
    ),
    "correlate": lambda x: ops.correlate(x, x[..., :3, :3]),
    "dct_basis": lambda x: x[..., :4] @ ops.dct_basis(2, x),
    "dct_matrix": lambda x: x @ ops.dct_matrix(12, x),
    "decode": lambda x: ops.decode(torch.arange(12).expand(3, 12, 12), rows(x), rows(x)),
    "dense_codes": lambda x: ops.dense_codes(torch.arange(12).expand(3, 12, 12), rows(x), 14),
    "derivatives": ops.derivatives,
    "dictionary_sizes": lambda x: ops.dictionary_sizes(x.square(), 0.5),
    "equivalent_kernels": lambda x: ops.equivalent_kernels(1 + x[0, 0, 0].square(), 3, 1),
    "evaluate_fit": lambda x: ops.evaluate_fit(
        x.repeat(1, 2, 1, 1)[:, None], *[torch.linspace(0, 11, 5).double()] * 2
    ),
    "extract_patches": lambda x: ops.extract_patches(x, grid(x), 3),
    "fill_smoothly": lambda x: ops.fill_smoothly(x, KNOWN),
    "filter_groups": lambda x: ops.filter_groups(x[:, :1], groups(x), 4),
    "group_filters": lambda x: ops.group_filters(rows(x) @ rows(x).mT, 12),
    "inverse_wavelet_transform": lambda x: ops.inverse_wavelet_transform(x[:, 0], [x], "meyer"),
    "kmeans": lambda x: ops.kmeans(x, 2),
    "ksvd": lambda x: ops.ksvd(x, 4, iterations=2),
    "ksvd_update": updated,
    "lasso": lambda x: ops.lasso(x, atoms(), 0.5),
    "learn_dictionary": lambda x: ops.learn_dictionary([rows(x)], rows(x), sparsity=2),
    "limit_spikes": lambda x: ops.limit_spikes(x, 0.5),
    "match_patches": groups,
    "mirror_pad": lambda x: ops.mirror_pad(x, 2),
    "nearest_centre": lambda x: ops.nearest_centre(x, x[..., :2, :]),
    "omp": lambda x: ops.omp(x, x, sparsity=2),
    "opponent_to_rgb": ops.opponent_to_rgb,
    "orientation": ops.orientation,
    "overcomplete_dct": lambda x: x[..., :4] @ ops.overcomplete_dct(2, 4, x),
    "patch_grid": grid,
    "pca": ops.pca,
    "pilot_gradients": ops.pilot_gradients,
    "rgb_to_opponent": ops.rgb_to_opponent,
    "sample_positions": lambda x: ops.sample_positions(x, 3, 5),
    "scattered_regression": lambda x: ops.scattered_regression(x[0, :, :, :2].abs(), x[0], (4, 4)),
    "sliding_dct": ops.sliding_dct,
    "steering_kernels": lambda x: ops.steering_kernels(matrices() * x[:, :1].exp(), grid(x), 9, 3),
    "steering_matrices": lambda x: ops.steering_matrices(20 * x[:, :2]),
    "steering_regression": lambda x: ops.steering_regression(x, matrices(), 9, 3),
    "structure_tensor": lambda x: ops.structure_tensor(x[:, :2]),
    "wavelet_transform": lambda x: ops.wavelet_transform(x, 1, "meyer")[0],
    "weighted_fit": lambda x: ops.weighted_fit(x, x.exp(), x[..., :3, :], 0.1),
}
RECORDS = {"WAVELETS", "ClusterDictionaries", "PrincipalComponents"}


def without_gradients():
    page = (Path(__file__).parents[2] / "docs/api/stages.md").read_text("utf-8")
    rule = page.split("## Gradients")[1].split("\n\n")[2]
    return set(re.findall(r"`(\w+)`", rule))


def test_no_stage_is_left_out():
    assert set(STAGES) == set(ops.__all__) - RECORDS > without_gradients()


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_has_the_right_gradient_or_none(name):
    image, direction = normal((1, 3, 12, 12)).requires_grad_(), normal((1, 3, 12, 12), 9)
    with_graph = [each for each in tree_leaves(STAGES[name](image)) if each.requires_grad]
    assert bool(with_graph) == (name not in without_gradients())
    if with_graph:

        def total(x):
            return sum(each.square().sum() for each in tree_leaves(STAGES[name](x)))

        step, (gradient,) = 1e-6 * direction, torch.autograd.grad(total(image), image)
        with torch.no_grad():
            expected = (total(image + step) - total(image - step)) / 2e-6
        assert float((gradient * direction).sum()) == pytest.approx(float(expected), rel=1e-3)
