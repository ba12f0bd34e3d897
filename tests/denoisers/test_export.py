"""`Shrinkage` with a given level goes into a graph of any size. All else refuses in plain words."""

from types import SimpleNamespace

import pytest
import torch
from pictures import add_noise, colour
from torch import nn

import torchdenoise as td
from torchdenoise._cli._benchmark import OpCount
from torchdenoise.denoisers import _shrinkage

needs_export = pytest.mark.skipif(torch.__version__ < "2.9", reason="needs PyTorch 2.9's exporter")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def with_cuda_in_use(monkeypatch):
    """The state after any `.cuda()`, in which `is_capturing` has one more question to ask."""
    if not torch.cuda.is_available():
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        monkeypatch.setattr(torch.cuda.graphs, "_cuda_isCurrentStreamCapturing", lambda: False)
    with td.allow_bfloat16(False):  # A graph is in float32.
        yield


def batch(count, height, width):
    return add_noise(colour(height, width).expand(count, -1, -1, -1) / 255, 0.1)


def free_sizes():
    return {
        0: torch.export.Dim("batch"),
        2: torch.export.Dim("height", min=32),
        3: torch.export.Dim("width", min=32),
    }


@pytest.mark.slow
@needs_export
def test_it_exports_with_its_level_as_an_input(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    model, level = td.Shrinkage().eval(), torch.tensor(0.1)
    program = torch.export.export(
        model, (batch(2, 48, 56), level), dynamic_shapes=(free_sizes(), None)
    )
    torch.onnx.export(program, f=tmp_path / "a.onnx", input_names=["image", "sigma"], verbose=False)
    session = runtime.InferenceSession(tmp_path / "a.onnx")
    for shape, sigma in (((1, 33, 70), 0.1), ((3, 62, 35), 0.04), ((2, 64, 64), 0.0)):
        image, level = batch(*shape), torch.tensor(sigma)
        (from_onnx,) = session.run(None, {"image": image.numpy(), "sigma": level.numpy()})
        for result in (torch.from_numpy(from_onnx), program.module()(image, level)):
            assert (result - model(image, sigma)).abs().max() < 0.002


@pytest.mark.slow
@needs_export
def test_it_compiles_into_one_graph():
    model, image = nn.Sequential(td.Shrinkage(0.1), nn.Conv2d(3, 2, 3)), batch(2, 37, 50)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    assert (compiled(image) - model(image)).abs().max() < 1e-4


@needs_export
def test_in_a_graph_it_reads_no_value(monkeypatch):
    model, image = td.Shrinkage(0.1), batch(2, 37, 50)[:, :1].mul(255).byte()
    expected = model(image, 25)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    with OpCount() as ops:
        result = model(image, 25)
    assert ops.waits == 0
    assert (result.float() - expected).abs().max() <= 1


@needs_export
@pytest.mark.parametrize(
    "model", [td.Shrinkage(), td.NonLocal(0.1), td.Deblur(torch.ones(3, 3), 0.1)], ids=str
)
@pytest.mark.parametrize("capture", [torch.jit.trace, torch.export.export])
def test_all_else_names_the_way_that_works(model, capture):
    with pytest.raises(RuntimeError, match=r"export td\.Shrinkage with"):
        capture(model, (batch(1, 40, 40),))


@pytest.mark.skipif(torch.__version__ < "2.9", reason="it has no flag for exporting")
def test_a_compiler_that_claims_to_export_is_not_refused(monkeypatch):
    """PyTorch 2.11 answers so under `torch.compile`."""
    model, image = td.Bilateral(0.1), batch(1, 40, 40)
    expected = model(image)
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    assert torch.equal(model(image), expected)


def camera_model():
    return td.NoiseModel(
        [[0.03, 0.07, 0.09], [0.02, 0.05, 0.08], [0.03, 0.06, 0.1]],
        [0.0, 0.4, 1.0],
        [2.2, 1.9, 1.5, 1.1, 0.8, 0.5, 0.3],
        [[1, 0.5, 0.3], [0.5, 1, 0.5], [0.3, 0.5, 1]],
        position=[[1.0, 1.2], [0.8, 1.1]],
        direction=[0.1] * 7,
        clipping=(0, 1),
        tone_curve=(0.6, 0),
    )


MODULES = {
    "camera": lambda: td.Shrinkage(camera_model()),
    "photons": lambda: td.NonLocal(td.NoiseModel.poisson_gaussian(0.02, 0.01), quality="realtime"),
}


def is_close(result, expected):
    """An error of a twentieth of the noise changes the PSNR by less than 0.1 dB."""
    return (result - expected).square().mean().sqrt() < 0.004


@pytest.mark.slow
@needs_export
@pytest.mark.parametrize("name", MODULES)
def test_it_exports_with_a_noise_model(name, tmp_path):
    runtime, model = pytest.importorskip("onnxruntime"), MODULES[name]().eval()
    program = torch.export.export(model, (batch(2, 48, 56),), dynamic_shapes=(free_sizes(),))
    torch.onnx.export(program, f=tmp_path / "a.onnx", input_names=["image"], verbose=False)
    session = runtime.InferenceSession(tmp_path / "a.onnx")
    for shape in ((1, 32, 70), (3, 97, 35)):
        image = batch(*shape)
        (from_onnx,) = session.run(None, {"image": image.numpy()})
        assert is_close(torch.from_numpy(from_onnx), model(image))
        assert is_close(program.module()(image), model(image))


@pytest.mark.slow
@needs_export
@pytest.mark.parametrize("name", MODULES)
def test_it_compiles_with_a_noise_model(name):
    model, image = MODULES[name](), batch(2, 37, 50)
    assert is_close(torch.compile(model, fullgraph=True, backend="eager")(image), model(image))


@pytest.mark.slow
@needs_export
def test_a_part_of_a_model_that_cannot_be_exported_is_named():
    model, image = td.Shrinkage(camera_model().replace(impulses=True)), batch(1, 40, 40)
    with pytest.raises(RuntimeError, match=r"hot or dead pixels.*impulses=False"):
        torch.export.export(model, (image,))
    with pytest.raises(RuntimeError, match="hot or dead pixels"):
        torch.compile(model, fullgraph=True, backend="eager")(image)
    assert torch.equal(torch.compile(model, backend="eager")(image), model(image))


def test_moving_it_to_cuda_uploads_the_weights_before_any_call(monkeypatch):
    model, uploads = td.Shrinkage(0.1), []
    monkeypatch.setattr(_shrinkage, "shipped_network", lambda *given: uploads.append(given))
    model._apply(lambda tensor: SimpleNamespace(device=torch.device("cuda:1")))
    assert uploads == [("realtime", torch.device("cuda:1"), torch.float32)]
