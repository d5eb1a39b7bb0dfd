"""The model, in arrays only. These are the names that all the floors above it use."""

from nx_mmsb._model.covariates.design import Design
from nx_mmsb._model.data import modes
from nx_mmsb._model.data.modes import Mode, Shape
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.estimate import NOTABLE, Draws, Estimate
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._model.settings import SPARSE, BlockRule, Settings
