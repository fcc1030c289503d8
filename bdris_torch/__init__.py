"""Semi-blind tensor receivers for beyond-diagonal reconfigurable surfaces.

The names below are the supported interface; the modules behind them may change.
"""

from bdris_torch.analysis.beamforming import precoder, rate, steer
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.metrics import align, cascade_nmse, composite_nmse, symbol_errors
from bdris_torch.analysis.soft import llr
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.hardware import learn_hardware
from bdris_torch.files.banks import read_bank
from bdris_torch.files.captures import read_capture
from bdris_torch.files.hardware import read_hardware
from bdris_torch.files.layout import Reading
from bdris_torch.files.models import load
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.covariance import CovarianceTucker
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.registry import register
from bdris_torch.system.bank import Bank
from bdris_torch.system.channels import Geometric, Rayleigh, Rician, channel_from_paths
from bdris_torch.system.design import Design
from bdris_torch.system.designs import calibrated, make_design
from bdris_torch.system.dimensions import System
from bdris_torch.system.direct_link import DirectLink, subtract_direct
from bdris_torch.system.hardware import Hardware
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.signal import cascade
from bdris_torch.system.simulator import Batch, Simulator
from bdris_torch.system.symbols import Constellation

__all__ = [
    "Bank",
    "Batch",
    "BdrisError",
    "BdrisWarning",
    "ClosedForm",
    "Constellation",
    "CovarianceTucker",
    "Design",
    "DirectLink",
    "Estimate",
    "GaussNewton",
    "GaussianPrior",
    "Geometric",
    "Hardware",
    "Hybrid",
    "Impairments",
    "Pakron",
    "Rayleigh",
    "Reading",
    "Rician",
    "Simulator",
    "System",
    "Tucker",
    "align",
    "calibrated",
    "cascade",
    "cascade_nmse",
    "channel_from_paths",
    "composite_nmse",
    "crb",
    "learn_hardware",
    "llr",
    "load",
    "make_design",
    "precoder",
    "rate",
    "read_bank",
    "read_capture",
    "read_hardware",
    "register",
    "steer",
    "subtract_direct",
    "symbol_errors",
]
