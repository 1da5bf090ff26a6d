from . import data
from .distributions import *
from .model.custom import Family
from .model.mixture import SIPMixture
from .sampler.kernel import SIPKernel
