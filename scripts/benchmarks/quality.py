"""How good the pictures are."""

import matplotlib.pyplot as plt
import numpy as np

import torchdenoise as td

from .measuring import DOCS, MODELS, denoised, noisy, on_each, psnr, race, ssim
from .peers import PEERS, bm3d

LEVELS = (5, 15, 50, 75)


def with_bm3d(models, label="bm3d"):
    return models | ({label: bm3d} if "bm3d" in PEERS else {})


def levels(images):
    cleans, rows = images.set12, []
    for name, model in with_bm3d(MODELS).items():
        rows.append([name])
        for sigma in LEVELS:
            results = denoised(model, cleans, sigma)
            house, barbara = (psnr([results[index]], [cleans[index]]) for index in (1, 8))
            rows[-1].append(f"{psnr(results, cleans):.2f} ({house:.1f}, {barbara:.1f})")
    return [["Method", *(f"σ = {sigma}" for sigma in LEVELS)], *rows]


def colour(images):
    cleans, everyone = images("kodak/*.png"), with_bm3d(MODELS, "bm3d_rgb")
    timed = [noisy(each, 25) for each in cleans[:1]]
    calls = (everyone | {"bm3d_rgb": bm3d}).items()
    times = race({name: on_each(model, timed, 25) for name, model in calls})
    rows = [["Method", "PSNR", "Channel by channel", "Times faster than bm3d_rgb"]]
    for name, model in everyone.items():
        together = psnr(denoised(model, cleans, 25), cleans)
        planes = [clean[:, None] for clean in cleans]
        apart = (
            ""
            if "SVD" not in name
            else f"{psnr([x[:, 0] for x in denoised(model, planes, 25)], cleans):.2f}"
        )
        rows.append([name, f"{together:.2f}", apart, f"{times['bm3d_rgb'] / times[name]:.1f}"])
    return rows


def landscape(images):
    cleans, rows = images("landscape/*.png"), [["Method", "PSNR", "SSIM"]]
    chosen = {
        name: model
        for name, model in MODELS.items()
        if any(x in name for x in ("SVD", "Non", "Shr"))
    }
    for name, model in with_bm3d(chosen).items():
        results = denoised(model, cleans, 35)
        rows.append([name, f"{psnr(results, cleans):.2f}", f"{ssim(results, cleans):.4f}"])
    return rows


def gains_over_ksvd(images):
    cleans, sigmas = images("landscape/*.png"), (5, 15, 25, 35, 50, 75)

    def scores(name):
        runs = (denoised(getattr(td, name)(), cleans, sigma) for sigma in sigmas)
        return np.array([(psnr(each, cleans), ssim(each, cleans)) for each in runs])

    base, rows = scores("KSVD"), [["Gain in dB, SSIM", *(f"σ = {sigma}" for sigma in sigmas)]]
    for name in ("MultiScaleKSVD", "FusedKSVD"):
        gains = scores(name) - base
        rows.append(
            [name, *(f"{decibels:+.2f}, {similarity:+.3f}" for decibels, similarity in gains)]
        )
    plot_gains(rows)
    return rows


def plot_gains(rows):
    sigmas = [int(cell.split()[-1]) for cell in rows[0][1:]]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for name, *cells in rows[1:]:
        for axis, values in zip(axes, np.float32([x.split(",") for x in cells]).T, strict=True):
            axis.plot(sigmas, values, "o-", label=name)
    for axis, label in zip(axes, ("PSNR gain over K-SVD, dB", "SSIM gain over K-SVD"), strict=True):
        axis.set(xlabel="σ", ylabel=label)
        axis.axhline(0, color="grey", linewidth=0.8)
    axes[0].legend()
    figure.savefig(DOCS / "pictures" / "gain-over-ksvd.png", dpi=100)


def papers(images):
    parrot, lena = images("set12/0[78].png")
    steering = {"h": 2.4, "kernel_size": 11, "iterations": 14, "gradient_radius": 5}
    klld = {"clusters": 10, "patch_size": 11, "aggregate": "center", "r": 2.5}
    klld |= {"h": 3.5, "cluster_h": 3, "gradient_radius": 3}
    rows = [["Figure", "Paper", "Ours", "Settings"]]

    def add(label, published, kind, options, given, clean, power):
        error = td.metrics.mse(kind(**options)(given, 25).clamp(0, 255), clean) ** power
        settings = ", ".join(f"{key}={value!r}" for key, value in options.items())
        rows.append([label, published, f"{error:.2f}", f"`{kind.__name__}({settings})`"])

    for kind, published, options in ((td.SteeringKernel, 99.96, steering), (td.KLLD, 96.95, klld)):
        for each in (options, {}):
            add("Parrot MSE", published, kind, each, noisy(parrot, 25), parrot, 1)
    wide = steering | {"kernel_size": 21, "iterations": 12}
    for each in (wide, {}):
        add("Lena RMSE", 6.83, td.SteeringKernel, each, noisy(lena, 25).clamp(0, 255), lena, 0.5)
    return rows


def blind(images):
    model, cleans, kodak = td.NonLocal(), images.set12, images("kodak/*.png")
    rows = [["Measure", "Result"]]
    for sigma in (5, 25, 50):
        given = [noisy(each, sigma) for each in cleans]
        loss = psnr(denoised(model, cleans, sigma), cleans) - psnr(map(model, given), cleans)
        error = np.mean([abs(td.estimate_sigma(each) / sigma - 1) for each in given])
        rows.append([f"Set12 at σ = {sigma}: loss against σ given", f"{loss:.2f} dB"])
        rows.append([f"Set12 at σ = {sigma}: mean error of `estimate_sigma`", f"{error:.1%}"])
    for label, timed in (
        ("grey", images.timed),
        ("colour", [noisy(each, 25) for each in kodak[:2]]),
    ):
        times = race({sigma: on_each(model, timed, sigma) for sigma in (None, 25)}, 5)
        rows.append([f"Time against σ given, {label}", f"{times[None] / times[25]:.2f}×"])
    return rows
