"""PNG. libpng does the pixels, at every depth; the other chunks are carried over, or named."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from ._image_file import ImageFile
from ._input_file import ImageFileError, InputFile, listed, refuse, refuse_animation, truncated
from ._metadata import (
    EXIF_PREFIX,
    Contents,
    Loss,
    Zoom,
    by_name,
    left_out_for_size,
    present,
    resized_xmp,
    states_a_size,
)
from ._pages import in_memory, page_of

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# PNG states its resolution per metre.
_METRES_PER_INCH = 0.0254
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS")
# Not marked safe to copy, but still true of the denoised picture.
_STILL_TRUE = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"tIME", b"sCAL", b"pCAL"}
# The colour type of an indexed image.
_PALETTE = 3
# A compressed ICC profile may unpack to 64 MB, which stops a decompression bomb.
_LARGEST_PROFILE = 1 << 26
_LONGEST_SIDE = 1_000_000  # libpng's limit


class _Native(NamedTuple):
    chunks: tuple[tuple[bytes, bytes], ...] = ()
    appended: bytes = b""


def read_png(file: BinaryIO, source: InputFile) -> ImageFile:
    first, width, height, depth, colour_type = struct.unpack(">12x4sIIBB", file.read(26))
    if first == b"CgBI":
        raise refuse("a PNG in Apple's own variant (CgBI)")
    source.check_size(width * height)
    if max(width, height) > _LONGEST_SIDE:
        raise refuse(f"a PNG with a side over {_LONGEST_SIDE:,} pixels")
    file.seek(0)
    content = file.read()
    icc = exif = dpi = None
    same_samples = depth >= 8 and colour_type != _PALETTE
    kept, dropped, needed, end = [], [], [_SIGNATURE], len(_SIGNATURE)
    for name, body in _chunks(content):
        end += len(body) + 12
        if name == b"acTL" and struct.unpack_from(">I", body)[0] > 1:
            raise refuse_animation()
        if name in _PIXEL_CHUNKS:
            needed.append(_chunk(name, body))
        elif name[:1].isupper():
            raise refuse(f"a PNG that depends on the private chunk {name.decode()}")
        elif name == b"iCCP" and (profile := _profile(body)):
            icc = profile
        elif name == b"eXIf":
            exif = body.removeprefix(EXIF_PREFIX) or None
        elif name == b"pHYs" and body[8:] == b"\1":
            across, down = struct.unpack_from(">II", body)
            dpi = across * _METRES_PER_INCH, down * _METRES_PER_INCH
        elif name in _STILL_TRUE or name[3:].islower() or (name == b"bKGD" and same_samples):
            kept.append((name, body))
        else:
            dropped.append(name.decode())
    values = imagecodecs.png_decode(b"".join(needed)).reshape(height, width, -1)
    native = _Native(tuple(kept), content[end:])
    extras = [f"the chunk {name.decode()}" for name, _ in kept]
    if native.appended:
        extras.append(f"{len(native.appended):,} appended bytes")
    note = f"left out, as they describe the old pixels: {listed(dropped)}" if dropped else ""
    losses = (Loss(note, *(f"the chunk {name}" for name in dropped)),) if dropped else ()
    return ImageFile((page_of(values),), None, icc, exif, dpi, native, tuple(extras), losses)


def png_contents(file: BinaryIO, source: InputFile) -> Contents:
    chunks = list(_chunks(file.read()))
    width, height, depth, colour_type = struct.unpack_from(">IIBB", chunks[0][1])
    names = {name for name, _ in chunks}
    fields = {b"iCCP": "the ICC profile", b"eXIf": "the EXIF"}
    others = (chunk for chunk in chunks if chunk[0] not in (*_PIXEL_CHUNKS, *fields))
    facts = by_name((f"the chunk {name.decode()}", body) for name, body in others)
    facts |= present({fact: name in names for name, fact in fields.items()})
    facts |= present({"the alpha channel": colour_type & 4 or b"tRNS" in names})
    facts["the size"] = f"{width} x {height}"
    facts["the bit depth"] = 8 if colour_type == _PALETTE else depth
    return Contents(1, facts)


def _profile(body: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(body.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:
        return None


def _resized(name: bytes, body: bytes, zoom: Zoom) -> bytes | None:
    """Update a chunk for the new size, or return None if it may describe the old one."""
    if zoom == (1, 1):
        return body
    if body.startswith(b"XML:com.adobe.xmp\0\0"):
        return resized_xmp(body, zoom)
    is_stale = name in (b"sCAL", b"oFFs") or (name in (b"tEXt", b"iTXt") and states_a_size(body))
    return None if is_stale else body


def write_png(file: BinaryIO, image: ImageFile) -> list[str]:
    values, native = in_memory(image._series[0].values)[0], image._native or _Native()
    plain = np.ravel(values.astype(values.dtype.name, copy=False)).reshape(values.shape)
    # The encoder's own guess forgets the byte that begins each row.
    room = plain.nbytes + plain.nbytes // 100 + 2 * len(plain) + 4096
    encoded = imagecodecs.png_encode(plain[..., 0] if plain.shape[2] == 1 else plain, 4, out=room)
    resized = [(name, _resized(name, body, image._zoom)) for name, body in native.chunks]
    chunks = [(name, body) for name, body in resized if body is not None]
    if image.icc_profile:
        chunks.insert(0, (b"iCCP", b"ICC profile\0\0" + zlib.compress(image.icc_profile)))
    if image.exif:
        chunks.append((b"eXIf", image.exif))
    if image.dpi:
        per_metre = (round(value / _METRES_PER_INCH) for value in image.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    after_header = len(_SIGNATURE) + 25
    file.write(encoded[:after_header])
    file.writelines(_chunk(*chunk) for chunk in chunks)
    file.write(memoryview(encoded)[after_header:])
    file.write(native.appended)
    return left_out_for_size(
        [f"the chunk {name.decode()}" for name, body in resized if body is None]
    )


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    start, name = len(_SIGNATURE), b""
    while name != b"IEND":
        length = int.from_bytes(content[start : start + 4], "big")
        end = start + 8 + length
        if end + 4 > len(content):
            raise truncated()
        name, body = content[start + 4 : start + 8], content[start + 8 : end]
        if not name.isalpha() or _chunk(name, body)[-4:] != content[end : end + 4]:
            raise ImageFileError("it is damaged (a checksum fails); restore it from its source.")
        yield name, body
        start = end + 4


def _chunk(name: bytes, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(name))
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", checksum)
