"""`td.ops` on plain vectors, beside SPAMS and scikit-learn. Every contestant has one thread."""

from functools import partial

import numpy as np
import spams
import torch
from scipy.interpolate import griddata
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_limits

from torchdenoise import ops

from .measuring import psnr, race


def unit_vectors(rng, count, length):
    values = rng.standard_normal((count, length), np.float32)
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def timed(ours, theirs, rounds=3):
    own, its = race({"ours": ours, "theirs": theirs}, rounds).values()
    return [f"{own:.3f}", f"{its:.3f}", f"{its / own:.1f}"]


def pursuit(length, size, sparsity, count):
    rng = np.random.default_rng(0)
    atoms, signals = unit_vectors(rng, size, length), unit_vectors(rng, count, length)
    ours = partial(ops.omp, torch.from_numpy(signals), torch.from_numpy(atoms), sparsity=sparsity)
    theirs = partial(spams.omp, signals.T, atoms.T, L=sparsity, eps=0.0, numThreads=1)
    fits = ops.decode(*ours(), torch.from_numpy(atoms)).numpy(), theirs().T @ atoms
    left = [f"{np.linalg.norm(signals - each, axis=1).mean():.3f}" for each in fits]
    name = f"`omp`: {count:,} signals of {length}, {sparsity} of {size:,} atoms"
    return [name, "`spams.omp`", *timed(ours, theirs), "Residual {} against {}".format(*left)]


def planted(count, length=64, size=256, sparsity=8):
    """Return noisy sums of a few atoms, and the atoms."""
    rng = np.random.default_rng(0)
    atoms, chosen = (
        unit_vectors(rng, size, length),
        rng.random((count, size)).argsort(1)[:, :sparsity],
    )
    signals = (rng.standard_normal((count, sparsity, 1)) * atoms[chosen]).sum(1)
    return np.float32(signals + 0.1 * signals.std() * rng.standard_normal(signals.shape)), atoms


def half_known(signals):
    return np.random.default_rng(1).random(signals.shape) < 0.5


def masked_pursuit():
    signals, atoms = planted(20_000, sparsity=4)
    known = half_known(signals)
    given = [torch.from_numpy(each) for each in (signals, atoms)]
    ours = partial(ops.omp, *given, sparsity=4, mask=torch.from_numpy(known))
    theirs = partial(
        spams.ompMask, (signals * known).T, atoms.T, known.T, L=4, eps=0.0, numThreads=1
    )
    fits = ops.decode(*ours(), given[1]).numpy(), theirs().T @ atoms
    errors = [(fit - signals)[~known].std() / signals.std() for fit in fits]
    name = "`omp` with half of the entries missing: 20,000 signals of 64, 4 of 256 atoms"
    return [
        name,
        "`spams.ompMask`",
        *timed(ours, theirs),
        "Error there {:.2f} against {:.2f}".format(*errors),
    ]


def masked_learning():
    """The peer has no mask, so it gets zeros for the missing entries."""
    (signals, truth), learned = planted(20_000, size=128, sparsity=4), {}
    known, settings = (
        half_known(signals),
        {"K": 128, "lambda1": 0.15, "iter": 300, "verbose": False},
    )
    given, mask = torch.from_numpy(signals), torch.from_numpy(known)
    times = timed(
        lambda: learned.update(ours=ops.ksvd(given, 128, sparsity=4, mask=mask).numpy().T),
        lambda: learned.update(theirs=spams.trainDL((signals * known).T, numThreads=1, **settings)),
    )
    found = [(np.abs(truth @ each).max(1) > 0.99).mean() for each in learned.values()]
    name = "`ksvd` with half of the entries missing: 4 of 128 planted atoms"
    return [
        name,
        "`spams.trainDL`, zero-filled",
        *times,
        "Finds {:.0%} against {:.0%}".format(*found),
    ]


def lasso(positive, penalty=0.1):
    signals, atoms = planted(5000)
    ours = partial(
        ops.lasso, torch.from_numpy(signals), torch.from_numpy(atoms), penalty, positive=positive
    )
    theirs = partial(spams.lasso, signals.T, D=atoms.T, lambda1=penalty, pos=positive, numThreads=1)
    own, its = (
        np.square(signals - codes @ atoms).sum() / 2 + penalty * np.abs(codes).sum()
        for codes in (ours().numpy(), theirs().T.toarray())
    )
    name = f"`lasso`{', positive' * positive}: 5,000 signals of 64, 256 atoms"
    return [name, "`spams.lasso`", *timed(ours, theirs), f"Objective {own / its:.4f} of the peer's"]


def scattered(picture):
    """Interpolate 15% of a grey picture's pixels, by steering, classic regression and triangles."""
    rows, columns = np.nonzero(np.random.default_rng(0).random(picture.shape[1:]) < 0.15)
    points, values = np.stack((columns, rows), 1), picture[0, rows, columns]
    samples = torch.from_numpy(points).float()[None], values[None, :, None], picture.shape[1:]
    grid = tuple(np.mgrid[: picture.shape[1], : picture.shape[2]][::-1])
    ours = partial(ops.scattered_regression, *samples, steering=True)
    theirs = partial(griddata, points, values.numpy(), grid, fill_value=float(values.mean()))
    results = ours()[0], torch.from_numpy(theirs())[None], ops.scattered_regression(*samples)[0]
    scores = "{:.1f} dB against {:.1f}; classic {:.1f}".format(
        *(psnr([x], [picture]) for x in results)
    )
    return [
        "`scattered_regression`, steering: 15% of House",
        "`griddata`, linear",
        *timed(ours, theirs),
        scores,
    ]


def lloyd():
    points = np.float32(make_blobs(100_000, 64, centers=256, random_state=0)[0])
    given = torch.from_numpy(points)
    ours = partial(ops.kmeans, given, 256, 10, given[:256])
    theirs = partial(KMeans(256, init=points[:256], n_init=1, max_iter=10, tol=0).fit, points)
    name = "`kmeans`: 100,000 points of 64 into 256, ten iterations"
    return [name, "`KMeans`", *timed(ours, theirs), inertia_ratio([points], [ours()], [theirs()])]


def clustering():
    sets = [np.float32(make_blobs(5000, 16, centers=20, random_state=x)[0]) for x in range(10)]

    def ours():
        return [ops.kmeans(torch.from_numpy(each), 20) for each in sets]

    def theirs():
        return [KMeans(20, random_state=0).fit(each) for each in sets]

    name = "`kmeans` at its defaults: ten sets of 5,000 points in 20 blobs"
    return [name, "`KMeans`", *timed(ours, theirs), inertia_ratio(sets, ours(), theirs())]


def inertia_ratio(sets, ours, theirs):
    ratios = [
        np.square(points - centres[labels].numpy()).sum() / peer.inertia_
        for points, (centres, labels), peer in zip(sets, ours, theirs, strict=True)
    ]
    return f"Inertia {np.mean(ratios):.2f} of the peer's"


def components():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((64, 64))).Q
    points = np.float32(
        rng.standard_normal((100_000, 64)) * np.logspace(2, -2, 64) @ rotation + 300
    )
    exact = PCA(svd_solver="full").fit(np.float64(points)).explained_variance_
    ours, theirs = (
        partial(ops.pca, torch.from_numpy(points)),
        partial(PCA(svd_solver="full").fit, points),
    )
    errors = [
        np.abs(x / exact - 1).max()
        for x in (ours().variances.numpy(), theirs().explained_variance_)
    ]
    name = "`pca`: 100,000 points of 64, with variances over eight decades"
    return [
        name,
        "`PCA`",
        *timed(ours, theirs),
        "Largest error {:.1g} against {:.1g}".format(*errors),
    ]


def dictionary_learning():
    """The peer's settings are those with which it finds nearly all atoms."""
    (signals, truth), learned = planted(20_000, 128, 512), {}
    settings = {
        "K": 512,
        "mode": 2,
        "lambda1": 0.15,
        "iter": 300,
        "batchsize": 512,
        "verbose": False,
    }
    times = timed(
        lambda: learned.update(ours=ops.ksvd(torch.from_numpy(signals), 512, sparsity=8).numpy().T),
        lambda: learned.update(theirs=spams.trainDL(signals.T, numThreads=1, **settings)),
    )
    found = [(np.abs(truth @ each).max(1) > 0.99).mean() for each in learned.values()]
    name = "`ksvd`: 20,000 signals of 128, 8 of 512 planted atoms"
    return [name, "`spams.trainDL`", *times, "Finds {:.0%} against {:.0%}".format(*found)]


def against_peers(images):
    sizes = (64, 256, 8, 20_000), (128, 1024, 16, 5000), (384, 2048, 32, 1000)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows = [pursuit(*each) for each in sizes]
        rows += [
            masked_pursuit(),
            lasso(False),
            lasso(True),
            dictionary_learning(),
            masked_learning(),
        ]
        rows += [lloyd(), clustering(), components(), scattered(images.set12[1])]
    torch.set_num_threads(threads)
    return [["Ours", "Peer", "Seconds", "The peer's", "Times faster", "Quality"], *rows]
