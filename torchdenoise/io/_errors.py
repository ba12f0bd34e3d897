"""What can be wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._core._messages import advice
from .._formats import Unread


class ImageFileError(ValueError):
    """A file that cannot be read, or an image that a format cannot hold."""


def truncated() -> ImageFileError:
    return ImageFileError("it is truncated; restore it from its source.")


def refuse_animation() -> ImageFileError:
    return ImageFileError("it is an animation; save its frames as files or as a TIFF stack.")


def refuse(kind: str) -> ImageFileError:
    return ImageFileError(Unread(kind, None).refusal)


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Name the file in any error, and turn each decoder's own kinds into `ImageFileError`."""
    try:
        yield
    except (ImageFileError, ImportError) as error:
        kind = ImportError if isinstance(error, ImportError) else ImageFileError
        text = error.args[0] if error.args else ""
        texts = (
            str(x).removeprefix(f"{path}: ")
            for x in (error, getattr(text, "for_command", None) or error)
        )
        raise kind(advice(f"{path}: ", *texts)) from None
    except MemoryError:
        raise
    except Exception as error:
        raise ImageFileError(
            f"{path}: it is truncated or damaged ({error}); restore it from its source."
        ) from error
