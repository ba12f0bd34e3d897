"""The denoising methods.

Importing a method's class here registers it: as `td.Name`, as `method=`, and in the command, which
reads its flags from the class's signature and docstring.
"""

from ._base import Denoiser as Denoiser
from ._bilateral import Bilateral as Bilateral
from ._classic import ClassicKernel as ClassicKernel
from ._dictionary import Dictionary as Dictionary
from ._fused import FusedKSVD as FusedKSVD
from ._klld import KLLD as KLLD
from ._ksvd import KSVD as KSVD
from ._multiscale import MultiScaleKSVD as MultiScaleKSVD
from ._nonlocal import NonLocal as NonLocal
from ._shrinkage import Shrinkage as Shrinkage
from ._steering import SteeringKernel as SteeringKernel
from ._weights import Weights as Weights
