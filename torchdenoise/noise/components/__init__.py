"""The kinds of noise. One list drives the measurement, the removal, the JSON file and the flags."""

from ._base import Classified as Classified
from ._base import Component as Component
from ._base import Defect as Defect
from ._base import Doubt as Doubt
from ._base import Estimation as Estimation
from ._base import has_doubt as has_doubt
from ._base import without_guesses as without_guesses
from ._blanks import Blanks
from ._clipping import Clipping
from ._colour import Colour
from ._doubts import Doubts
from ._heavy_tails import HeavyTails
from ._impulses import Impulses
from ._level import Level
from ._mosaic import Mosaic
from ._position import Position
from ._rician import Rician
from ._spectrum import Spectrum
from ._stripes import Stripes
from ._tone_curve import ToneCurve

# They are measured and removed in this order.
COMPONENTS: tuple[Component, ...] = (
    # The layout and the sensor's defects.
    Mosaic(),
    Impulses(),
    Blanks(),
    Stripes("row"),
    Stripes("column"),
    HeavyTails(),
    # The random noise.
    Level(),
    Position(),
    Colour(),
    Spectrum(),
    # The bias that is left in the denoised image.
    ToneCurve(),
    Clipping(),
    Rician(),
    Doubts(),
)

FIELDS = sorted((field for each in COMPONENTS for field in each.fields), key=lambda x: x.rank)
FLAGS = [field.name for field in FIELDS if field.is_flag]
BY_CHANNEL = [field.name for field in FIELDS if field.channel_axes == 1]
STATEMENTS = {field.name: field.statement for field in FIELDS if field.statement}
DEFECTS = [each for each in COMPONENTS if isinstance(each, Defect)]
