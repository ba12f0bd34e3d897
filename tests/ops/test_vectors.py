"""The stages on plain vectors: any axes, dtype, scale and offset, within the memory budget."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pictures import normal
from pretend_gpu import DEVICE, PretendGpu
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._core._memory import budget_fraction


def coded(x):
    return ops.decode(*ops.omp(x, x[..., :9, :], sparsity=3), x[..., :9, :])


def holes(x):
    return (normal(x.shape[-2:], 5) > -0.8).to(x.device)


# Each gives a result in the units of its input.
CALLS = {
    "omp": coded,
    "masked omp": lambda x: ops.decode(
        *ops.omp(x, x[..., :9, :], sparsity=2, mask=holes(x)), x[..., :9, :]
    ),
    "masked ksvd": lambda x: (
        ops.ksvd(x, 3, sparsity=1, iterations=2, mask=holes(x)) * x.amax((-1, -2), keepdim=True)
    ),
    "kmeans": lambda x: ops.kmeans(x, 4)[0],
    "nearest_centre": lambda x: x[..., 0].gather(-1, ops.nearest_centre(x, x[..., :5, :])),
    "pca": lambda x: ops.pca(x, 2).mean,
    "ksvd": lambda x: ops.ksvd(x, 3, sparsity=1, iterations=3) * x.amax((-1, -2), keepdim=True),
    "weighted_fit": lambda x: ops.weighted_fit(x, x.abs(), x[..., :2, :]),
}
every_stage = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def blobs(count=600, length=8, clusters=4, seed=0):
    return torch.from_numpy(make_blobs(count, length, centers=clusters, random_state=seed)[0])


def planted(length, size, sparsity, count):
    truth = F.normalize(normal((size, length), 1))
    signals = ops.decode(
        normal((count, size), 2).argsort(1)[:, :sparsity], normal((count, sparsity)), truth
    )
    return (signals + 0.1 * signals.std() * normal(signals.shape, 3)).float(), truth.float()


def share_found(truth, atoms):
    return ((truth @ atoms.cpu().T).abs().amax(1) > 0.99).float().mean()


@every_stage
@pytest.mark.parametrize("share", [1, 0.002])
def test_leading_axes_are_independent_at_any_budget(call, share, device):
    sets = torch.stack([blobs(200, seed=seed) for seed in range(6)]).float()
    alone = torch.stack([call(each) for each in sets])
    with budget_fraction(share):
        together = call(sets.view(2, 3, 200, 8).to(device))
    assert_close(together.cpu().flatten(0, 1), alone, atol=2e-2, rtol=0)


@every_stage
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_the_scale_changes_nothing(call, scale):
    assert_close(call(scale * blobs().float()) / scale, call(blobs().float()), atol=2e-2, rtol=0)


@every_stage
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_any_float_comes_back_as_it_went_in(call, dtype):
    values = (100 * blobs()).to(dtype)
    assert_close(call(values), call(values.float()).to(dtype), atol=15, rtol=0.02)


@every_stage
def test_it_repeats_and_leaves_the_global_generator_alone(call):
    state, values = torch.get_rng_state(), blobs().float()
    with PretendGpu():
        results = [call(values.to(DEVICE)).cpu() for _ in range(2)]
    with torch.device("meta"):
        assert_close(call(values), results[0], atol=2e-2, rtol=0)
    assert torch.equal(*results)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ops.omp(x, torch.eye(8), sparsity=1),
        lambda x: ops.omp(torch.eye(8), x, sparsity=1),
        lambda x: ops.decode(torch.zeros(1, 1).long(), torch.ones(1, 1), x),
        lambda x: ops.omp(x, torch.eye(8), sparsity=1, mask=torch.ones(8, dtype=torch.bool)),
        lambda x: ops.lasso(x, torch.eye(8), 1),
        lambda x: ops.lasso(torch.eye(8), x, 1),
        lambda x: ops.kmeans(x, 2),
        lambda x: ops.nearest_centre(x, torch.eye(8)),
        lambda x: ops.ksvd(x, 2),
        lambda x: ops.learn_dictionary([x], torch.eye(8)[None]),
        ops.pca,
        lambda x: ops.weighted_fit(x, torch.ones(8), torch.eye(8)),
    ],
)
def test_bad_input_is_named(call):
    with pytest.raises(ValueError, match="NaN"):
        call(torch.ones(5, 8).fill_diagonal_(torch.nan))
    with pytest.raises(TypeError, match=r"ndarray.*torch\.as_tensor"):
        call(np.ones((5, 8)))
    with pytest.raises(ValueError, match=r"shape \(8,\)"):
        call(torch.ones(8))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: ops.nearest_centre(x, x[:, :3]), "one length"),
        (lambda x: ops.nearest_centre(x.expand(2, -1, -1), x.expand(3, -1, -1)), "broadcast"),
        (lambda x: ops.kmeans(x, 3, start=x[:2]), "start has 2"),
        (lambda x: ops.pca(x, 9), "from 1 to 8"),
        (lambda x: ops.pca(x, labels=-torch.ones(600).long()), "labels holds -1"),
        (lambda x: ops.pca(x, labels=torch.ones(5).long()), "labels has shape"),
        (lambda x: ops.pca(1e25 * x.float()), "too large"),
        (lambda x: ops.ksvd(x, 4, sparsity=5), "sparsity is 5"),
        (lambda x: ops.omp(x, x, tolerance=torch.ones(7)), "tolerance has shape"),
        (lambda x: ops.omp(x, x, sparsity=1, mask=x[:7] > 0), "mask has shape"),
        (lambda x: ops.lasso(x, x, -1), "penalty"),
        (lambda x: ops.dense_codes(torch.tensor([[3]]), x[:1, :1], 3), "beyond"),
        (lambda x: ops.decode(torch.tensor([[600]]), x[:1, :1], x), "beyond"),
        (lambda x: ops.weighted_fit(x, x, x[:2]), "negative"),
    ],
)
def test_arguments_that_do_not_fit_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(blobs())


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ops.omp(x, x[:64], sparsity=2),
        lambda x: ops.kmeans(x, 16, 2),
        lambda x: ops.nearest_centre(x, x[:64]),
        lambda x: ops.pca(x, labels=(x[:, 0] > 0).long()),
        lambda x: ops.ksvd(x, 64, iterations=2),
        lambda x: ops.weighted_fit(x, x[0].abs(), x[:4]),
    ],
    ids=["omp", "kmeans", "nearest_centre", "pca", "ksvd", "weighted_fit"],
)
def test_the_memory_budget_holds_for_more_data_than_fits_it(call):
    values = normal((1000, 64)).half().repeat(250, 1)
    with PretendGpu() as gpu, td.set_memory_budget(5e7):
        there = values.to(DEVICE)
        result = call(there)
        result = result if isinstance(result, tuple) else [result]
        assert gpu.memory.peak - there.nbytes - sum(x.nbytes for x in result) < 5e7


@pytest.mark.parametrize("seed", range(4))
def test_kmeans_finds_every_blob(seed, device):
    points = blobs(3000, 16, 30, seed).float() + 1e4
    centres, labels = (x.cpu() for x in ops.kmeans(points.to(device), 30, seed=seed))
    assert (points - centres[labels]).square().mean() < 1.03


def test_kmeans_converges_where_scikit_learn_does():
    points = normal((800, 3))
    theirs = KMeans(6, init=points[:6].numpy(), n_init=1).fit(points.numpy())
    centres, labels = ops.kmeans(points, 6, start=points[:6])
    assert theirs.n_iter_ > 10
    np.testing.assert_allclose(centres, theirs.cluster_centers_, atol=1e-6)
    assert labels.tolist() == theirs.labels_.tolist()


def test_empty_clusters_are_refilled(device):
    points = torch.eye(5).repeat_interleave(torch.tensor([900, 3, 3, 3, 3]), 0).to(device)
    assert len(ops.kmeans(points, 5, start=points[:5])[1].cpu().unique()) == 5
    centres, labels = ops.kmeans(points[-4:], 7)  # more clusters than distinct points
    assert_close(centres[labels], points[-4:])


def test_the_nearest_centre_is_found_at_an_offset():
    points = (30_000 + 5 * normal((2000, 3))).float()
    exact = torch.cdist(points.double(), points[:40].double()).argmin(1)
    assert (ops.nearest_centre(points, points[:40]) == exact).float().mean() > 0.999


@pytest.mark.parametrize("shape", [(3000, 12), (9, 40)])
@pytest.mark.parametrize("share", [1, 0.002])
def test_pca_matches_scikit_learn_over_eight_decades(shape, share, device):
    turn = torch.linalg.qr(normal((shape[1],) * 2, 1)).Q
    points = (normal(shape) * torch.logspace(2, -2, shape[1]) @ turn + 300).float()
    theirs = PCA(min(shape) - 1, svd_solver="full").fit(points.double().numpy())
    with budget_fraction(share):
        ours = [each.cpu() for each in ops.pca(points.to(device), min(shape) - 1)]
    np.testing.assert_allclose(ours[0], theirs.mean_, atol=1e-4)
    np.testing.assert_allclose(ours[1], theirs.components_, atol=2e-3)
    np.testing.assert_allclose(ours[2], theirs.explained_variance_, rtol=2e-3)


def test_each_cluster_has_its_own_pca(device):
    points, labels = normal((2, 500, 4)).float(), torch.tensor([0] * 40 + [3] + [1] * 459).roll(9)
    with budget_fraction(0.001):
        found = [x.cpu() for x in ops.pca(points.to(device), 3, labels=labels.to(device))]
    for group, cluster in ((0, 0), (1, 1)):
        alone = ops.pca(points[group, labels == cluster], 3)
        for part, expected in zip(found, alone, strict=True):
            assert_close(part[group, cluster], expected, atol=1e-4, rtol=0)
    assert not found[2][:, 2:].any()  # an empty cluster, and one of a single point
    assert_close(found[1] @ found[1].mT, torch.eye(3).expand(2, 4, 3, 3))


@pytest.mark.parametrize("stop", [{"sparsity": 4}, {"tolerance": 0.25}, {}], ids=str)
def test_ksvd_finds_planted_atoms(stop, device):
    signals, truth = planted(40, 80, 4, 4000)
    atoms = ops.ksvd(signals.to(device), 80, **stop)
    assert share_found(truth, atoms) > 0.96
    assert_close(atoms.norm(dim=1).cpu(), torch.ones(80))


def test_ksvd_replaces_dead_and_twin_atoms():
    signals, truth = planted(20, 40, 3, 2000)
    start = torch.cat((truth[:25], truth[:10], torch.zeros(5, 20)))
    assert share_found(truth, ops.ksvd(signals, start, sparsity=3)) > 0.96
    spare = ops.ksvd(signals, 60, sparsity=3)
    assert (spare @ spare.T).fill_diagonal_(0).abs().max() < 0.99
    assert not torch.equal(spare, ops.ksvd(signals, 60, sparsity=3, seed=1))


def test_ksvd_learns_under_an_offset():
    signals = planted(20, 30, 2, 2000)[0]
    atoms = ops.ksvd(signals + 100, 31, sparsity=3)
    error = signals + 100 - ops.decode(*ops.omp(signals + 100, atoms, sparsity=3), atoms)
    assert error.norm() < 0.25 * signals.norm()


@pytest.mark.parametrize(
    "signals", [torch.zeros(9, 4), torch.ones(1, 4), torch.ones(50, 1)], ids=len
)
@pytest.mark.parametrize("size", [1, 6])
def test_ksvd_gives_unit_atoms_on_degenerate_data(signals, size):
    assert_close(ops.ksvd(signals, size, iterations=6).norm(dim=1), torch.ones(size))


def test_atoms_of_zeros_are_redrawn_at_any_sparsity():
    signals = normal((1, 300, 10))
    start = F.pad(signals[:, :5], (0, 0, 0, 5))
    atoms = ops.learn_dictionary([signals], start, sparsity=1)
    assert_close(atoms.norm(dim=2), torch.ones(1, 10).double())


def test_a_fit_with_too_few_weights_is_finite_and_passes_through_them():
    vectors, weights = normal((6, 9)).float(), torch.ones(6, 9).tril(-1)
    fitted = ops.weighted_fit(vectors, weights, normal((5, 9), 1).float())
    assert_close(fitted * weights, vectors * weights, atol=1e-2, rtol=0)
    assert fitted.abs().max() < 50


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int64])
def test_integers_count_as_their_values(dtype):
    values = (blobs() * 8 + 128).clamp(0, 255).round()
    for call in (lambda x: ops.kmeans(x, 4)[0], lambda x: ops.pca(x).variances, coded):
        result = call(values.to(dtype))
        assert_close(result, call(values.to(result.dtype)))
    assert ops.ksvd(values.to(dtype), 4, iterations=2).is_floating_point()


def test_one_vector_takes_many_weights_and_one_code_needs_no_axis():
    vector, weights = normal((1, 6)), normal((4, 6), 1).exp()
    expected = (weights * vector).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    assert_close(ops.weighted_fit(vector, weights, torch.ones(1, 6)), expected.expand(4, 6))
    assert ops.decode(torch.tensor([2, 0]), torch.tensor([3.0, 1]), torch.eye(3)).tolist() == [
        [1, 0, 3]
    ]


def places():
    """Latitudes and longitudes in two cities, each with districts a few hundred metres apart."""
    cities = torch.tensor([[48.85, 2.35], [-33.87, 151.21]]).repeat_interleave(4, 0)
    centres = cities + 0.01 * normal((8, 2), 1)
    return (centres.repeat(100, 1) + 3e-4 * normal((800, 2))).float(), centres.float()


def test_coordinates_are_labelled_as_in_float64(device):
    points, centres = places()
    exact = torch.cdist(points.double(), centres.double()).argmin(1)
    assert torch.equal(ops.nearest_centre(points.to(device), centres.to(device)).cpu(), exact)
    found, labels = (each.cpu() for each in ops.kmeans(points.to(device), 8))
    assert (points - found[labels]).std() < 3.3e-4


@pytest.mark.parametrize("wild", [1e5, 1e12])
def test_a_wild_row_merges_no_clusters(wild):
    points = torch.cat((blobs(clusters=6).float(), torch.full((1, 8), wild)))
    centres, labels = ops.kmeans(points, 7)
    assert (points - centres[labels]).square().mean() < 1.05


def test_too_few_distinct_points_get_a_warning():
    with pytest.warns(td.DenoiseWarning, match="only 3 distinct points for 5"):
        ops.kmeans(torch.eye(3).repeat(20, 1), 5)


def test_the_work_of_the_start_of_kmeans_grows_with_k():
    def operations(clusters):
        with FlopCounterMode(display=False) as counter:
            ops.kmeans(normal((2000, 16)).float(), clusters, 0)
        return counter.get_total_flops()

    assert operations(256) < 10 * operations(32)


def test_pca_refuses_labels_that_would_make_a_huge_result():
    with pytest.raises(ValueError, match="labels"):
        ops.pca(blobs(), 2, labels=torch.arange(600) % 2 * 10**9)


def test_repeated_atoms_are_redrawn_at_a_sparsity_of_one():
    signals = torch.eye(4).repeat(30, 1)[None] * torch.linspace(1, 2, 120)[:, None]
    start = F.normalize(torch.ones(1, 4, 4), dim=2)
    atoms = ops.learn_dictionary([signals] * 6, start, sparsity=1)
    assert share_found(torch.eye(4), atoms[0]) == 1
