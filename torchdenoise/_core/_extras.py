"""Libraries that only some features need."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        library = module.split(".")[0]
        raise ImportError(
            f"this needs {library}, from the {extra!r} extra; in a clone of torchdenoise, run "
            f'pip install ".[{extra}]"'
        ) from error
