"""Small files for tests."""

import warnings

import numpy as np
import pydicom
from PIL import ImageCms

import torchdenoise as td

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def random(shape, dtype="uint8"):
    values = np.random.default_rng(0).random(shape)
    if np.dtype(dtype).kind == "f":
        return (1000 * values - 300).astype(dtype)
    limits = np.iinfo(dtype)
    return (values * (float(limits.max) - limits.min) + limits.min).astype(dtype)


def convert(source, suffix=None, sigma=0):
    target = source.with_name("out" + (suffix or source.suffix))
    td.io.write(target, td.denoise(td.io.read(source), sigma, quality="fast"))
    return target


def notes_of(source, suffix=None, sigma=0):
    """Convert as `convert` does, and return the new file and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        target = convert(source, suffix, sigma)
    return target, " ".join(str(each.message) for each in caught)


def write_dicom(path, pixels, photometric="MONOCHROME2", bits=12, **tags):
    scan = pydicom.Dataset()
    scan.SOPClassUID, scan.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    scan.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
    scan.set_pixel_data(pixels, photometric, bits)
    scan.update(tags)
    scan.save_as(path, enforce_file_format=True)
