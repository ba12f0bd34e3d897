"""Image files, read and written with their depth, alpha, pages and metadata."""

from ._errors import ImageFileError
from ._files import read, write
from ._image_file import ImageFile

__all__ = ["ImageFile", "ImageFileError", "read", "write"]
