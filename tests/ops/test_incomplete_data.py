"""Masked pursuit and learning, the lasso, and scattered samples, each beside a slow float64 twin."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pictures import grey, normal, psnr
from pretend_gpu import DEVICE, PretendGpu
from sklearn.linear_model import Lasso
from torch.testing import assert_close

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._core._memory import budget_fraction
from torchdenoise.ops import _ksvd, _lasso, _scattered


def planted(count=30, length=24, size=40, sparsity=3):
    """Return signals, their atoms, and a mask of 70% of their entries."""
    atoms = F.normalize(normal((size, length), 1))
    chosen = normal((count, size), 2).argsort(1)[:, :sparsity]
    signals = ops.decode(chosen, normal((count, sparsity)), atoms) + 0.01 * normal(
        (count, length), 3
    )
    return signals, atoms, normal((count, length), 4) > -0.52


def slow_masked_omp(signal, atoms, known, sparsity):
    signal, atoms, chosen = signal[known], atoms[:, known], []
    residual, code = signal, np.zeros(len(atoms))
    for _ in range(sparsity):
        chosen.append(np.argmax(np.abs(atoms @ residual) / np.linalg.norm(atoms, axis=1)))
        code[chosen] = np.linalg.lstsq(atoms[chosen].T, signal, rcond=None)[0]
        residual = signal - code @ atoms
    return code


def test_masked_omp_equals_its_twin(device):
    signals, atoms, known = planted()
    atoms = atoms * torch.logspace(-2, 2, 40)[:, None]
    pairs = zip(signals.numpy(), known.numpy(), strict=True)
    expected = np.stack([slow_masked_omp(x, atoms.numpy(), mask, 3) for x, mask in pairs])
    holed, given = signals.where(known, torch.nan).float().to(device), atoms.float().to(device)
    codes = ops.dense_codes(*ops.omp(holed, given, sparsity=3, mask=known.to(device)), 40)
    np.testing.assert_allclose(codes.cpu(), expected, rtol=1e-3, atol=1e-4)


def test_a_tolerance_counts_the_known_entries_and_no_entry_gives_no_code():
    signals, atoms, known = planted()
    known[0] = False
    indices, values = ops.omp(signals, atoms, tolerance=0.1, mask=known)
    assert ((ops.decode(indices, values, atoms) - signals) * known).norm(dim=1).max() <= 0.1
    assert (values != 0).sum(1).median() <= 3
    assert not values[0].any()
    assert not ops.lasso(signals, atoms, 0.1, mask=known)[0].any()


def test_scattering_a_padded_code_overwrites_nothing():
    signals, atoms, _ = planted(200)
    indices, values = ops.omp(signals, atoms, tolerance=0.5)
    assert ((indices == 0) & (values != 0)).any()
    dense = ops.dense_codes(indices, values, 40)
    assert torch.equal(torch.zeros_like(dense).scatter(1, indices, values), dense)
    assert_close(dense @ atoms, ops.decode(indices, values, atoms))


def test_the_masked_update_of_the_atoms_equals_its_twin():
    signals, atoms, known = planted(300)
    start = F.normalize(atoms + 0.05 * normal(atoms.shape, 6))
    indices, values = ops.omp(signals, start, sparsity=3, mask=known)
    codes = ops.dense_codes(indices, values, 40)
    residuals = (signals - codes @ start) * known
    expected = start.clone()
    for atom, entry in np.ndindex(*start.shape):
        uses, pull = codes[:, atom].square() @ known.double(), codes[:, atom] @ residuals[:, entry]
        expected[atom, entry] += pull / (uses[entry] + _ksvd._ENTRY_INERTIA * uses.max())
    updated = _ksvd._update_entries(*(x[None] for x in (residuals, known, start, indices, values)))
    assert_close(updated[0], F.normalize(expected), atol=1e-6, rtol=0)


def test_masked_ksvd_finds_the_planted_atoms(device):
    signals, truth, known = planted(4000, 32, 40)
    holed = signals.where(known, torch.nan).float().to(device)
    atoms = ops.ksvd(holed, 40, sparsity=3, mask=known.to(device)).cpu().double()
    assert ((truth @ atoms.T).abs().amax(1) > 0.99).sum() >= 37


def objectives(codes, signals, atoms, known, penalty):
    residuals = (signals - codes.cpu().double() @ atoms) * known
    return residuals.square().sum(-1) / 2 + penalty * codes.cpu().double().abs().sum(-1)


def slow_lasso(signal, atoms, known, penalty, positive):
    solver = Lasso(
        penalty / int(known.sum()), fit_intercept=False, positive=positive, tol=1e-9, max_iter=10**6
    )
    return torch.from_numpy(solver.fit(atoms[:, known].T.numpy(), signal[known].numpy()).coef_)


@pytest.mark.parametrize("penalty", [0.002, 0.1, 5])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("case", ["plain", "masked", "uneven norms", "few atoms"])
def test_the_lasso_reaches_its_twin_s_objective(case, positive, penalty, device):
    signals, atoms, known = planted(8)
    atoms = {
        "uneven norms": atoms * torch.logspace(-1, 1, 40)[:, None],
        "few atoms": atoms[:9],
    }.get(case, atoms)
    mask, known = (known.to(device), known) if case == "masked" else (None, torch.ones_like(known))
    given = (each.float().to(device) for each in (signals, atoms))
    codes = ops.lasso(*given, penalty, positive=positive, mask=mask)
    pairs = zip(signals, known, strict=True)
    exact = torch.stack([slow_lasso(x, atoms, own, penalty, positive) for x, own in pairs])
    ours, least = (objectives(x, signals, atoms, known, penalty) for x in (codes, exact))
    assert (ours / least).max() < 1.00101
    assert not positive or codes.min() >= 0


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-15, torch.float32), (1e15, torch.float32), (30, torch.float16)]
)
def test_the_lasso_takes_any_scale_dtype_axes_and_budget(scale, dtype):
    signals, atoms, known = planted(60)
    least = objectives(ops.lasso(signals, atoms, 0.1), signals, atoms, torch.ones_like(known), 0.1)
    with budget_fraction(0.0005):
        codes = ops.lasso(
            (scale * signals).to(dtype).view(3, 20, -1), atoms.expand(3, -1, -1), 0.1 * scale
        )
    assert (codes.dtype, codes.shape) == (dtype, (3, 20, 40))
    ours = objectives(
        codes.flatten(0, 1).double() / scale, signals, atoms, torch.ones_like(known), 0.1
    )
    assert (ours / least).max() < 1.002


def test_a_lasso_that_has_not_converged_warns(monkeypatch):
    monkeypatch.setattr(_lasso, "_MOST_STEPS", 5)
    with pytest.warns(td.DenoiseWarning, match="did not converge for 30 of 30"):
        ops.lasso(*planted()[:2], 0.001)


def samples_of(picture, fraction=0.15):
    known = torch.from_numpy(np.random.default_rng(0).random(picture.shape[1:]) < fraction)
    return known.nonzero().flip(1).float()[None], picture[:, known].T[None], picture.shape[1:]


def test_steering_beats_classic_regression(device):
    points, values, size = samples_of(picture := grey(128, 128))
    steered, classic = (
        ops.scattered_regression(points.to(device), values.to(device), size, steering=x)[0]
        for x in (True, False)
    )
    assert psnr(steered, picture) > psnr(classic, picture) + 0.8


def test_steered_kernels_give_the_weighted_fit_of_their_twin():
    points, values = 4 + 1.5 * normal((1, 40, 2)), normal((1, 40, 1), 1)
    roots = normal((40, 2, 2), 2) / 4 + torch.eye(2)
    matrices = roots @ roots.mT
    kernels = torch.stack((*matrices.flatten(1)[:, [0, 1, 3]].T, matrices.det().log() / 2), 1)
    sums = _scattered._spread(points, values, kernels[None], (9, 9), 1.5, 12, 1)
    fitted = _scattered.solve_moments(*sums, 0)[0].view(9, 9)
    for row, column in np.ndindex(3, 3):
        offsets = points[0] - torch.tensor((column + 3, row + 3))
        distances = torch.einsum("ni,nij,nj->n", offsets, matrices, offsets)
        root = ((-distances / (2 * 1.5**2)).exp() * matrices.det().sqrt()).sqrt()[:, None]
        exact = torch.linalg.lstsq(
            F.pad(offsets, (1, 0), value=1) * root, values[0] * root
        ).solution
        assert float(fitted[row + 3, column + 3]) == pytest.approx(float(exact[0]), abs=1e-5)


def test_steering_does_not_depend_on_the_units():
    points, values, size = samples_of(grey(40, 40))
    plain, scaled = (
        ops.scattered_regression(points, x, size, steering=True) for x in (values, values / 255 + 3)
    )
    assert_close((scaled - 3) * 255, plain, atol=0.3, rtol=0)


# Each with the most launches that it may take. Most of the lasso's go to its slowest few signals.
ON_A_GPU = {
    "omp": (lambda x, atoms, known: ops.omp(x, atoms, sparsity=3, mask=known)[1], 190),
    "ksvd": (lambda x, atoms, known: ops.ksvd(x, atoms, sparsity=3, iterations=2, mask=known), 700),
    "lasso": (lambda x, atoms, known: ops.lasso(x, atoms, 0.1), 1300),
    "masked lasso": (lambda x, atoms, known: ops.lasso(x, atoms, 0.1, mask=known), 12000),
    "steering": (
        lambda x, *_: ops.scattered_regression(
            16 + 30 * x[None, :, :2], x[None, :, 2:3], (32, 32), steering=True
        ),
        1450,
    ),
}


@pytest.mark.parametrize(("call", "most"), ON_A_GPU.values(), ids=ON_A_GPU)
def test_a_gpu_gets_few_launches_for_many_signals(call, most):
    signals, atoms, known = planted(2000)
    given = signals.float(), atoms.float(), known
    with PretendGpu() as gpu:
        result = call(*(each.to(DEVICE, non_blocking=True) for each in given)).cpu()
    assert gpu.launches <= most
    assert (result - call(*given)).abs().mean() < 0.01 * result.abs().mean()
