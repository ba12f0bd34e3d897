"""Dask: a real scheduler and workers on the loopback interface, and lazy arrays."""

import os
import subprocess
import time

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client
from folders import COMMAND, make_folder, tree
from pictures import add_noise, colour, grey, load, psnr

import torchdenoise as td
from torchdenoise._cli import main
from torchdenoise._cli._cluster import local_cluster

pytestmark = pytest.mark.slow

NAMES = [f"part {index % 3}/{index}.png" for index in range(32)]


def assert_same(first, second):
    assert set(tree(first)) == set(tree(second))
    for name in tree(first):
        assert psnr(load(first / name) + 1e-3, load(second / name)) > 55


def test_a_worker_killed_in_mid_run_loses_nothing(tmp_path):
    make_folder(tmp_path / "in", NAMES, size=(150, 160))
    run = ["run", str(tmp_path / "in"), "-o"]
    with local_cluster(2) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        processes = [psutil.Process(pid) for pid in (os.getpid(), *pids.values())]
        sockets = [each for process in processes for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        command = [*COMMAND, *run, str(tmp_path / "out"), "--scheduler", cluster.scheduler_address]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            busy = []
            while process.poll() is None and not (busy and list(tmp_path.glob("out/*/*.png"))):
                time.sleep(0.02)
                busy = [worker for worker, tasks in client.processing().items() if tasks]
            psutil.Process(pids[busy[0]]).kill()
            assert len(list(tmp_path.glob("out/*/*.png"))) < len(NAMES)
            try:
                assert process.wait(150) == 0
            finally:
                process.kill()
    assert main([*run, str(tmp_path / "local")]) == 0
    assert_same(tmp_path / "out", tmp_path / "local")


def test_local_workers_report_a_bad_file_and_finish_the_rest(tmp_path):
    make_folder(tmp_path / "in", NAMES[:4])
    (tmp_path / "in/bad.png").write_text("no image")
    command = [*COMMAND, "run", "in", "-o", "out", "--workers", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "bad.png" in done.stderr
    assert "Traceback" not in done.stderr
    main(["run", str(tmp_path / "in"), "-o", str(tmp_path / "local")])
    assert_same(tmp_path / "out", tmp_path / "local")


def refuse(*args, **kwargs):
    raise AssertionError("it was computed")


@pytest.mark.parametrize("sigma", [None, 25, np.full((260, 300), 25.0)], ids=["none", "25", "map"])
def test_a_zarr_mosaic_is_denoised_lazily_and_without_seams(sigma, tmp_path):
    clean = colour(260, 300)
    noisy = add_noise(clean).permute(1, 2, 0).numpy()
    zarr.array(noisy, chunks=(128, 128, 1), store=str(tmp_path / "in.zarr"))
    mosaic = da.from_zarr(str(tmp_path / "in.zarr"))
    with dask.config.set(scheduler=refuse):
        lazy = td.denoise(mosaic, sigma, quality="fast")
    assert (lazy.chunks, lazy.dtype) == (mosaic.chunks, mosaic.dtype)
    errors = [
        x - clean.permute(1, 2, 0).numpy()
        for x in (lazy.compute(), td.denoise(noisy, sigma, quality="fast"))
    ]
    assert errors[0].std() == pytest.approx(errors[1].std(), rel=0.006)
    assert errors[0][:, 126:130].std() == pytest.approx(errors[1][:, 126:130].std(), rel=0.03)


def test_chunks_share_one_noise_model():
    noisy = add_noise(grey(128, 256))[0].numpy()
    noisy[:, 160:] = add_noise(grey(128, 256), 5)[0, :, 160:].numpy()
    lazy = td.denoise(da.from_array(noisy, (64, 64)))
    # A model for each chunk gives 1.9.
    assert np.abs(lazy.compute() - td.denoise(noisy)).mean() < 0.8


@pytest.mark.parametrize("sigma", [None, [5.0, 30.0, 15.0]])
def test_each_page_of_a_lazy_stack_has_its_own_noise(sigma):
    stack = np.concatenate([add_noise(grey(), each).clamp(0, 255).byte() for each in (5, 30, 15)])
    lazy = td.denoise(da.from_array(stack, (2, -1, -1)), sigma, channel_axis=None)
    assert (
        np.abs(lazy.compute() - td.denoise(stack, sigma, channel_axis=None).astype(int)).max() <= 1
    )


def test_a_large_mosaic_is_measured_on_windows():
    mosaic = 100 + 7 * da.random.default_rng(0).standard_normal((10_000, 10_000), chunks=400)
    corner = td.denoise(mosaic, quality="fast")[:100, :100].compute()
    assert corner.std() < 1
