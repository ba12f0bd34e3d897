"""The calls that take any kind of image: denoise, inpaint and upscale."""

from ._around_gaps import denoise_around_gaps as denoise_around_gaps
from ._around_gaps import measure_around_gaps as measure_around_gaps
from ._denoise import denoise as denoise
from ._inpaint import inpaint as inpaint
from ._inpaint import inpaint_tensor as inpaint_tensor
from ._stack_layout import along_axis as along_axis
from ._upscale import LARGEST_FACTOR as LARGEST_FACTOR
from ._upscale import upscale as upscale
from ._upscale import upscale_tensor as upscale_tensor
