"""What can be wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._formats import refusal


class ImageFileError(ValueError):
    """A file that cannot be read, or an image that a format cannot hold."""


def truncated() -> ImageFileError:
    return ImageFileError("it is truncated; restore it from its source.")


def refuse_animation() -> ImageFileError:
    return ImageFileError("it is an animation; save its frames as files or as a TIFF stack.")


def refuse(kind: str) -> ImageFileError:
    return ImageFileError(refusal(kind))


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Name the file in any error, and turn each decoder's own kinds into `ImageFileError`."""
    try:
        yield
    except (ImageFileError, ImportError) as error:
        text = str(error).removeprefix(f"{path}: ")
        raise (ImportError if isinstance(error, ImportError) else ImageFileError)(
            f"{path}: {text}"
        ) from None
    except MemoryError:
        raise
    except Exception as error:
        raise ImageFileError(
            f"{path}: it is truncated or damaged ({error}); restore it from its source."
        ) from error
