"""The noise: its model and `components/`, how it is measured, and the steps to unit white noise."""

from ._findings import Findings as Findings
from ._model import NoiseModel as NoiseModel
