"""The components of a noise model.

One ordered list drives measurement, removal, the JSON file and the flags.
"""

from ._base import Classified as Classified
from ._base import Component as Component
from ._base import Defect as Defect
from ._base import Doubt as Doubt
from ._base import Doubts
from ._base import Estimation as Estimation
from ._base import has_doubt as has_doubt
from ._base import without_guesses as without_guesses
from ._bias import Clipping, Rician, ToneCurve
from ._correlation import Colour, Spectrum
from ._impulses import HeavyTails, Impulses
from ._layout import Blanks, Mosaic
from ._level import Level, Position
from ._stripes import Stripes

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

FIELDS = sorted(
    (field for component in COMPONENTS for field in component.fields), key=lambda x: x.rank
)
FLAGS = [field.name for field in FIELDS if field.is_flag]
BY_CHANNEL = [field.name for field in FIELDS if field.channel_axes == 1]
STATEMENTS = {field.name: field.statement for field in FIELDS if field.statement}
DEFECTS = [component for component in COMPONENTS if isinstance(component, Defect)]
