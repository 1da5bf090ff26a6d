"""The structures of covariance, each under an inverse-Wishart prior."""

from .spherical import Spherical
from .structure import Covariance
from .tied import Tied
from .wishart import Diagonal, Full

STRUCTURES: dict[str, type[Covariance]] = {
    "full": Full,
    "diagonal": Diagonal,
    "tied": Tied,
    "spherical": Spherical,
}
