"""Layers import in one direction, and public names are documented."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import torchdenoise as td

PACKAGE = Path(td.__file__).parent
ORDER = ("_formats", "_core", "ops", "noise", "_run", "denoisers", "_restoration")
ORDER += ("io", "_calls", "psf")
ORDER += ("metrics", "plot", "transforms", "_cli", "__main__")


def imports(path):
    """The path within the package of each module that a file imports from."""
    package = path.relative_to(PACKAGE).parts[:-1]
    tree = ast.parse(path.read_text("utf-8"))
    # An import for annotations alone does not run, so it may point either way.
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = package[: len(package) - node.level + 1]
            module += tuple(node.module.split(".")) if node.module else ()
            yield from [module] if node.module else [(*module, each.name) for each in node.names]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
            )
            assert not any(name.startswith("torchdenoise") for name in names), path


def test_layers_import_only_from_those_before_them():
    checked = 0
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module in imports(path):
            if module[0] not in (layer, "__version__"):
                checked += 1
                assert ORDER.index(module[0]) < ORDER.index(layer), (path, module)
    assert checked > 50


def test_no_file_imports_another_in_a_circle():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).with_suffix("").parts
        graph[name[:-1] if name[-1] == "__init__" else name] = set(imports(path))
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_only_io_uses_the_private_members_of_a_file():
    private = [name for name in dir(td.io.ImageFile(())) if re.fullmatch("_[a-z][a-z_]+", name)]
    private.remove("_unpacked")  # that of `Container`
    outside = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "io")
    uses = re.compile(rf"\w\.({'|'.join(private)})\b")
    assert [path for path in outside if uses.search(path.read_text("utf-8"))] == []


def test_the_root_stays_small():
    assert len({path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}) <= 5


def public_callables():
    for module in (td, td.ops, td.io, td.plot, td.metrics, td.psf, td.transforms):
        for name in module.__all__:
            each = getattr(module, name)
            if callable(each) and not (inspect.isclass(each) and issubclass(each, Exception)):
                yield pytest.param(each, id=name)
                for member in vars(each) if inspect.isclass(each) else ():
                    own = getattr(each, member, None)
                    if (
                        inspect.isroutine(own)
                        and not member.startswith("_")
                        and member not in ("extra_repr", "transform")  # torch's hooks
                    ):
                        yield pytest.param(own, id=f"{name}.{member}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_each_argument_and_the_result_are_documented(function):
    text = inspect.getdoc(function)
    own_init = inspect.isclass(function) and function.__init__ is not object.__init__
    signature = inspect.signature(function.__init__ if own_init else function)
    for name in signature.parameters:
        assert (
            name == "self" or name.startswith("_") or re.search(rf"^ +\**{name}: ", text, re.M)
        ), name
    returns_nothing = inspect.isclass(function) or signature.return_annotation is None
    assert returns_nothing or "Returns" in text
