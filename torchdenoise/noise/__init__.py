"""The noise model: what it describes, how it is measured, and how it is reduced to unit white noise.

A noisy image y of a signal x is modelled as

    y = B(x + s(x) m(p) (k * C n)) + d.

Here n is white Gaussian noise. C mixes the colour channels, and the filter k gives the noise its
spectrum and its direction. The level is s(x), a function of the brightness, times m(p), a map of the
position. B is a bias from clipping, a tone curve or a Rician magnitude, and d holds the sensor's
defects: impulses and stripes. Each term is a class in `components/`.

`estimation/` measures a model in these steps:

    1. Classify the defects, and correct them.
    2. Fit s and m to the levels of flat patches, weighted by a network.
    3. Decorrelate the colours, and predict k from the spectra of the flattest blocks.
    4. Classify the bias.
    5. Test the model by its method noise, and fall back to a safer one if it fails.

To remove the noise, each component adds an invertible transform to a `Chain`. The denoiser sees the
result, and its residual goes back through the inverses.

Sources: the Poisson-Gaussian level is that of Foi, Trimeche, Katkovnik and Egiazarian (2008), and its
stabilisation generalises Anscombe (1948). Levels by brightness and frequency from flat DCT blocks
follow Colom, Lebrun, Buades and Morel (2015). Method noise is from Buades, Coll and Morel (2005).
"""

from ._findings import Findings as Findings
from ._model import NoiseModel as NoiseModel
