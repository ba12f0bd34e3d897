"""One record for each file format. It imports no torch, so that `--help` can list the formats at once."""

import math
from collections.abc import Iterable
from pathlib import PurePath
from typing import NamedTuple

# A file whose header claims more is refused. So much of RGB in float32 takes 6 GB.
MAX_PIXELS = 500_000_000
_INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
_NUMBERS = (*_INTEGERS, "float32", "float64")


class Capacity(NamedTuple):
    """The limits of a format. `dtypes` of None is any, and `library` is a module and its extra."""

    dtypes: tuple[str, ...] | None = None
    modes: tuple[str, ...] = ("grey", "rgb", "cmyk", "channels")
    extra_samples: float = 1
    pages: bool = False
    metadata: tuple[str, ...] = ("icc_profile", "exif", "dpi")
    longest_side: int = 2**31 - 1
    highest_dpi: float = 5e7
    library: tuple[str, str] | None = None

    @classmethod
    def of_volumes(cls, dtypes: tuple[str, ...], library: str, extra: str) -> "Capacity":
        return cls(dtypes, ("grey",), 0, pages=True, metadata=(), library=(library, extra))

    @property
    def floats(self) -> bool:
        return self.dtypes is None or "float32" in self.dtypes


class Format(NamedTuple):
    """A format that is read.

    Attributes:
        name: Its name in messages and in `ImageFile.format`.
        code: Where in `io` its reader is and, if it is written, its writer and its lister of contents.
        signature: A pattern of its first bytes.
        extensions: Those under which it is read and written.
        holds: What it can hold, if it is written.
        only_read: Extensions that are not written, each with the lossless one that stands in for it.
    """

    name: str
    code: tuple[str, ...]
    signature: bytes
    extensions: tuple[str, ...] = ()
    holds: Capacity = Capacity()
    only_read: dict[str, str] = {}  # noqa: RUF012

    @property
    def may_be_gzipped(self) -> bool:
        return any(suffix.endswith(".gz") for suffix in (*self.extensions, *self.only_read))


class Unread(NamedTuple):
    """A kind of file that is refused by name. `opener` is the library of its recipe in the manual."""

    kind: str
    signature: bytes | None
    extensions: str = ""
    opener: str | None = None

    @property
    def refusal(self) -> str:
        if self.opener is None:
            return f"it is {self.kind}, which torchdenoise does not read; save it as TIFF or PNG."
        return (
            f"it is {self.kind}, which torchdenoise does not decode; open it with {self.opener}, by "
            'the recipe under "Other formats" in docs/files.md.'
        )


def _all_in(module: str, name: str) -> tuple[str, ...]:
    """Name a format's reader, its writer, and the function that lists a file's contents."""
    return f"{module}.read_{name}", f"{module}.write_{name}", f"{module}.{name}_contents"


_GREY_OR_RGB = ("grey", "rgb")
_READ = (
    # It comes first, as its preamble may be a TIFF's header. Old scanners start with the first element.
    Format(
        "DICOM",
        _all_in("_dicom", "dicom"),
        rb".{128}DICM|\x08\0[\0\x05\x08\x16]\0(UL|CS|UI|.\0\0\0)",
        (".dcm", ".dicom", ".ima"),
        Capacity(_INTEGERS, _GREY_OR_RGB, 0, pages=True, metadata=(), library=("pydicom", "dicom")),
    ),
    Format(
        "PNG",
        _all_in("_png", "png"),
        rb"\x89PNG",
        (".png",),
        Capacity(("uint8", "uint16"), _GREY_OR_RGB, longest_side=1_000_000),
    ),
    Format(
        "JPEG",
        _all_in("_jpeg", "jpeg"),
        rb"\xff\xd8\xff",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        Capacity(("uint8",), ("grey", "rgb", "cmyk"), 0, longest_side=65_500, highest_dpi=65_535),
    ),
    Format(
        "TIFF",
        ("_tiff_read.read_tiff", "_tiff_write.write_tiff", "_tiff_read.tiff_contents"),
        rb"II[*+]\0|MM\0[*+]",
        (".tif", ".tiff"),
        Capacity(extra_samples=math.inf, pages=True, highest_dpi=2**32 - 1),
    ),
    Format(
        "WebP",
        _all_in("_web_formats", "webp"),
        rb"RIFF....WEBP",
        (".webp",),
        Capacity(("uint8",), _GREY_OR_RGB, metadata=("icc_profile", "exif"), longest_side=16_383),
    ),
    Format(
        "BMP",
        _all_in("_plain_formats", "bmp"),
        rb"BM............[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        (".bmp",),
        Capacity(("uint8",), _GREY_OR_RGB, metadata=("dpi",)),
    ),
    Format(
        "NPY",
        _all_in("_plain_formats", "npy"),
        rb"\x93NUMPY",
        (".npy",),
        Capacity(extra_samples=math.inf, pages=True, metadata=()),
    ),
    Format(
        "FITS",
        _all_in("_fits", "fits"),
        rb"SIMPLE  =",
        (".fits", ".fit", ".fts", ".fits.gz"),
        Capacity.of_volumes(_NUMBERS, "astropy.io.fits", "fits"),
        only_read={".fits.fz": ".fits"},
    ),
    Format(
        "NIfTI",
        _all_in("_volume_formats", "nifti"),
        rb".{344}n\+1\0|....n\+2\0",
        (".nii", ".nii.gz"),
        Capacity.of_volumes(_NUMBERS, "nibabel", "nifti"),
    ),
    Format(
        "MRC",
        _all_in("_volume_formats", "mrc"),
        rb".{208}MAP[ \0]",
        (".mrc", ".mrcs", ".rec", ".st", ".ali", ".preali"),
        Capacity.of_volumes(("int8", "int16", "uint16", "float16", "float32"), "mrcfile", "mrc"),
        only_read={".mrc.gz": ".mrc"},
    ),
    # AVIF comes before HEIC, whose pattern matches it too.
    Format(
        "AVIF",
        ("_web_formats.read_avif",),
        rb"....ftyp(.{4}){0,8}avi[fs]",
        only_read={".avif": ".png"},
    ),
    Format(
        "HEIC",
        ("_web_formats.read_heic",),
        rb"....ftyp(.{4}){0,8}(he[iv][cxms]|m[is]f1)",
        only_read=dict.fromkeys((".heic", ".heif", ".hif"), ".png"),
    ),
    Format(
        "JPEG XL",
        ("_web_formats.read_jxl",),
        rb"\xff\x0a|\0\0\0\x0cJXL ",
        only_read={".jxl": ".tif"},
    ),
    Format(
        "PNM",
        ("_plain_formats.read_pnm",),
        rb"P[1-6fF]\s",
        only_read=dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), ".png") | {".pfm": ".tif"},
    ),
)
CAMERA_RAW = Unread(
    "a camera raw file",
    rb"II\*\0....CR|II(RO|RS|U\0)|MMOR|FUJIFILMCCD-RAW|....ftypcrx |II....HEAPCCDR|FOVb",
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .raf .orf .rw2 .pef .srw .3fr .iiq .x3f",
    "rawpy",
)
_ZARR = Unread("a Zarr store", None, ".zarr", "Dask")
UNREAD = (
    CAMERA_RAW,
    Unread("a Zeiss CZI file", rb"ZISRAWFILE", ".czi", "bioio"),
    Unread("a Nikon ND2 file", rb"\xda\xce\xbe\x0a", ".nd2", "bioio"),
    Unread("a Leica LIF file", rb"\x70\0\0\0....\x2a", ".lif", "bioio"),
    Unread("a GIF", rb"GIF8[79]a", ".gif"),
    Unread("an animation", None, ".apng"),
    Unread("a JPEG 2000 file", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", ".jp2 .j2k"),
    Unread("a Photoshop file", rb"8BPS", ".psd"),
    Unread("an OpenEXR file", rb"v/1\x01", ".exr"),
    Unread("a Radiance HDR file", rb"#\?(RADIANCE|RGBE)"),
    Unread("a PDF document", rb"%PDF"),
    Unread("an HDF5 file", rb"\x89HDF", ".h5 .hdf5 .hdf .he5 .nxs .ims .emd", "h5py"),
    Unread("a MATLAB file", rb"MATLAB \d\.\d MAT", opener="SciPy"),
    Unread("a DigitalMicrograph file", None, ".dm3 .dm4", "RosettaSciIO"),
    Unread("an Olympus file", None, ".oib .oif .oir .vsi", "bioio"),
    Unread("a NRRD file", rb"NRRD000", ".nrrd .nhdr", "SimpleITK"),
    Unread("a MetaImage file", None, ".mha .mhd", "SimpleITK"),
    _ZARR,
    Unread("a PAM file", rb"P7\s"),
    Unread("a QOI file", rb"qoif"),
    Unread("a ZIP archive, such as .npz", rb"PK\x03\x04"),
    Unread("the header of a NIfTI or Analyze pair", rb".{344}ni1\0|....ni2\0"),
)
# The containers, by their names in FFmpeg.
VIDEO_FORMATS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
}
# These are only read. In a folder, they come out as Matroska.
VIDEOS_ONLY_READ = {
    ".mts": "mpegts",
    ".m2ts": "mpegts",
    ".mpg": "mpeg,mpegvideo,mpegts",
    ".mpeg": "mpeg,mpegvideo,mpegts",
    ".3gp": "mov",
    ".wmv": "asf",
    ".mxf": "mxf",
    ".y4m": "yuv4mpegpipe",
}
VIDEOS = VIDEO_FORMATS | VIDEOS_ONLY_READ

# The records by name, and then by extension.
FORMATS = {form.name: form for form in _READ}
WRITTEN = {extension: form for form in _READ for extension in form.extensions}
WRITTEN_AS = {extension: other for form in _READ for extension, other in form.only_read.items()}
REFUSED = {extension: form for form in UNREAD for extension in form.extensions.split()}
READABLE = f"{', '.join(list(FORMATS)[:-1])} or {_READ[-1].name}".replace("NPY", ".npy")


def extension(path: str | PurePath) -> str:
    """Return the last suffix in lower case, or the last two for a compressed file such as .nii.gz."""
    both = "".join(PurePath(path).suffixes[-2:]).lower()
    return both if both in WRITTEN or both in WRITTEN_AS else PurePath(path).suffix.lower()


def unread_folder(folder: PurePath, names: Iterable[str]) -> Unread | None:
    """Identify a folder that is one image, by its name or by the `names` in it."""
    has_metadata = not {".zarray", ".zgroup", "zarr.json"}.isdisjoint(names)
    return _ZARR if has_metadata or extension(folder) == ".zarr" else None


def names_a_format(path: str | PurePath) -> bool:
    """Say whether a path has the extension of any known format, and not just a dot in its name."""
    return extension(path) in WRITTEN | WRITTEN_AS | REFUSED | VIDEOS
