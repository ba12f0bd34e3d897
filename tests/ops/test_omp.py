import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from pictures import normal
from sklearn.linear_model import orthogonal_mp
from torch.testing import assert_close

from torchdenoise import ops
from torchdenoise._core._memory import budget_fraction
from torchdenoise.ops import _pursuit
from torchdenoise.ops._pursuit import pursue


def atoms(*shape, seed=1):
    return F.normalize(normal(shape, seed), dim=-1)


def dense(indices, values, count):
    return values.new_zeros(*values.shape[:-1], count).scatter_add_(-1, indices, values)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({"sparsity": 5}, {"n_nonzero_coefs": 5}), ({"tolerance": 1.5}, {"tol": 2.25})],
)
def test_matches_scikit_learn_with_a_dictionary_per_group(ours, theirs, device):
    signals, dictionary = normal((3, 70, 16)), atoms(3, 40, 16)
    codes = ops.omp(signals.float().to(device), dictionary.float().to(device), **ours)
    for group, code in enumerate(dense(*codes, 40).cpu()):
        expected = orthogonal_mp(dictionary[group].numpy().T, signals[group].numpy().T, **theirs).T
        np.testing.assert_allclose(code.numpy(), expected, atol=1e-3)


@given(st.integers(1, 30), st.integers(1, 12), st.floats(0.01, 3), st.sampled_from([1, 0.001]))
def test_reaches_the_tolerance_with_atoms_of_any_norm(count, length, tolerance, share):
    signals = normal((2, 3, count, length))
    dictionary = normal((3, 2 * length + 2, length), 1) * normal((3, 2 * length + 2, 1), 2).exp()
    with budget_fraction(share):
        indices, values = ops.omp(signals, dictionary, tolerance=tolerance)
    assert (signals - ops.decode(indices, values, dictionary)).norm(dim=-1).max() <= tolerance
    assert (values[signals.norm(dim=-1) <= tolerance] == 0).all()


def test_a_tolerance_per_signal_and_a_sparsity_together():
    signals = normal((4, 16))
    _, values = ops.omp(
        signals, atoms(30, 16), tolerance=torch.tensor([99.0, 0, 99, 0]), sparsity=3
    )
    assert (values != 0).sum(1).tolist() == [0, 3, 0, 3]


def test_duplicate_and_zero_atoms_and_zero_signals(device):
    distinct = atoms(3, 8).float()
    dictionary = torch.cat((distinct, torch.zeros(2, 8), distinct)).to(device)
    signals = torch.cat((normal((5, 8)).float(), torch.zeros(1, 8), 2 * distinct[:1])).to(device)
    indices, values = ops.omp(signals, dictionary, sparsity=8)
    projected = signals.cpu() @ torch.linalg.pinv(distinct) @ distinct
    assert_close(ops.decode(indices, values, dictionary).cpu(), projected, atol=1e-4, rtol=0)
    assert (values != 0).sum(1).tolist() == [3, 3, 3, 3, 3, 0, 1]
    assert not ops.omp(signals, 0 * dictionary, tolerance=0)[1].any()
    assert ops.omp(signals[:0], dictionary, tolerance=1)[0].shape == (0, 1)


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (torch.ones(2, 8), {"sparsity": 6}, "sparsity is 6.*5 atoms"),
        (torch.ones(2, 8), {}, "both None"),
        (torch.ones(2, 7), {"sparsity": 1}, "one per row"),
        (torch.ones(2, 8), {"tolerance": -1}, "tolerance is -1"),
        (torch.full((2, 8), torch.nan), {"sparsity": 1}, "NaN"),
    ],
)
def test_refuses(signals, options, message):
    with pytest.raises(ValueError, match=message):
        ops.omp(signals, torch.ones(5, 8), **options)


def planted(groups):
    truth = atoms(groups, 30, 20)
    indices = normal((groups, 1500, 30), 2).argsort(-1)[..., :3]
    signals = ops.decode(indices, normal((groups, 1500, 3), 3), truth)
    return truth, signals + 0.01 * normal(signals.shape, 4)


def test_learning_recovers_planted_dictionaries(device):
    truth, signals = (each.float().to(device) for each in planted(2))
    learned = ops.learn_dictionary([signals] * 50, signals[:, :30], sparsity=3)
    assert ((truth @ learned.mT).abs().amax(2) > 0.99).float().mean(1).min() >= 0.85


@pytest.mark.parametrize(("blocks", "likeness"), [(30, 0.999), (4, 0.995)])
def test_the_fast_update_follows_the_exact_one(blocks, likeness):
    truth, signals = planted(1)
    start = F.normalize(truth + 0.08 * normal(truth.shape, 5), dim=2)
    codes = ops.omp(signals, start, sparsity=3)
    exact, code = start[0].clone(), dense(*codes, 30)[0]
    for atom in range(30):
        users = code[:, atom] != 0
        code[:, atom] = 0
        left, singular, right = torch.linalg.svd(
            (signals[0] - code @ exact)[users], full_matrices=False
        )
        exact[atom], code[users, atom] = right[0], left[:, 0] * singular[0]
    fast = ops.ksvd_update(signals, start, *codes, blocks=blocks)
    assert (start[0] * exact).sum(1).abs().max() < 0.99
    assert (fast[0] * exact).sum(1).abs().min() > likeness


def test_dead_atoms_are_redrawn_from_the_data():
    truth, signals = planted(1)
    start = torch.cat((truth, torch.zeros(1, 2, 20)), 1)
    updated = ops.ksvd_update(signals, start, *ops.omp(signals, start, sparsity=3))
    likeness, sources = (updated[0, 30:] @ F.normalize(signals[0], dim=1).T).max(1)
    assert likeness.min() > 0.9999
    assert sources[0] != sources[1]


@pytest.mark.parametrize("stop", [{"sparsity": 4}, {"tolerance": 2.0}], ids=str)
def test_a_few_signals_get_the_codes_of_many_without_a_gram_matrix(stop, device):
    signals, dictionary = normal((300, 16)).float().to(device), atoms(200, 16).float()
    few, many = (dense(*ops.omp(x, dictionary, **stop), 200) for x in (signals[:3], signals))
    assert_close(few, many[:3], atol=1e-4, rtol=0)


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("kind", ["noise", "coherent atoms", "six decades", "tied"])
def test_screening_many_atoms_in_float16_changes_no_code(kind, groups, monkeypatch):
    dictionary, signals = atoms(groups, 700, 48).float(), normal((groups, 300, 48)).float()
    if kind == "coherent atoms":
        dictionary += 3 * dictionary[:, :1]
    elif kind == "six decades":
        signals = (
            10.0 ** -torch.arange(7) @ dictionary[:, torch.arange(2100).view(300, 7) * 101 % 700]
        )
    elif kind == "tied":
        dictionary[:, 350:], signals[:, 0] = dictionary[:, :350], 0
    screened = ops.omp(signals, dictionary, sparsity=5)
    monkeypatch.setattr(_pursuit, "_FEWEST_SCREENED_ATOMS", 10_000)
    plain = ops.omp(signals, dictionary, sparsity=5)
    assert torch.equal(screened[0], plain[0])
    assert_close(screened[1], plain[1])


@pytest.mark.parametrize("ratio", [3, 100, 10_000])
def test_the_denoisers_pursuit_meets_its_tolerance_at_any_contrast(ratio, device):
    signals, dictionary = atoms(2, 300, 16, seed=0).float(), atoms(2, 60, 16).float()
    tolerance = torch.tensor(1 / ratio).to(device)
    codes = pursue(signals.to(device), dictionary.to(device), tolerance)
    assert (signals - ops.decode(*codes, dictionary).cpu()).norm(dim=2).max() < 1.01 / ratio
