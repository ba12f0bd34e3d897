"""`td.ops` on plain vectors, beside SPAMS and scikit-learn. Every contestant has one thread."""

from functools import partial

import numpy as np
import spams
import torch
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_limits

from torchdenoise import ops

from .measuring import race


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
    return [name, "`spams.omp`", *timed(ours, theirs), "MethodNoise {} against {}".format(*left)]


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
    rng, learned = np.random.default_rng(0), {}
    truth, chosen = unit_vectors(rng, 512, 128), rng.random((20_000, 512)).argsort(1)[:, :8]
    signals = (rng.standard_normal((20_000, 8, 1)) * truth[chosen]).sum(1)
    signals = np.float32(signals + 0.1 * signals.std() * rng.standard_normal(signals.shape))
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
        rows += [dictionary_learning(), lloyd(), clustering(), components()]
    torch.set_num_threads(threads)
    return [["Ours", "Peer", "Seconds", "The peer's", "Times faster", "Quality"], *rows]
