"""What a user can state about the noise, so that it is not left to the measurement."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True, kw_only=True, repr=False)
class Findings:
    """Measure the noise, but with some findings stated. Accepted wherever `sigma` is.

    For each, True states it, False switches it off, and None leaves it to the measurement.

    Args:
        position: The level varies across the frame.
        direction: The noise is smeared along the rows or along the columns.
        row_stripes: Each row has an offset of its own.
        column_stripes: Each column has an offset of its own.
        impulses: There are hot or dead pixels, or salt and pepper.
        mosaic: The one channel is a 2 x 2 mosaic of colours, as behind a Bayer filter.
        unrelated_channels: Three channels are separate pictures, such as stains, and no colours.
        clipping: The noise was cut off at the image's lowest or highest value.
        tone_curve: A camera's tone curve has made the noisy parts too dark.

    >>> Findings(mosaic=True, impulses=False)
    Findings(impulses=False, mosaic=True)
    """

    position: bool | None = None
    direction: bool | None = None
    row_stripes: bool | None = None
    column_stripes: bool | None = None
    impulses: bool | None = None
    mosaic: bool | None = None
    unrelated_channels: bool | None = None
    clipping: bool | None = None
    tone_curve: bool | None = None

    def __post_init__(self) -> None:
        for name, value in self._stated().items():
            if not isinstance(value, bool):
                raise TypeError(f"{name} is {value!r}; pass True, False, or None to measure it.")

    def _stated(self) -> dict[str, bool]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def __repr__(self) -> str:
        return f"Findings({', '.join(f'{name}={x}' for name, x in self._stated().items())})"
