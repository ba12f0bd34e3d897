"""Image files, read and written with their depth, alpha, pages and metadata."""

from ._files import read, write
from ._image_file import ImageFile
from ._input_file import ImageFileError

__all__ = ["ImageFile", "ImageFileError", "read", "write"]
