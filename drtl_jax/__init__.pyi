from . import datasets as datasets
from .api import compare as compare
from .api import fit as fit
from .arrays import Estimate as Estimate
from .arrays import estimate as estimate
from .cache import enable_compilation_cache as enable_compilation_cache
from .core.integration import MonteCarlo as MonteCarlo
from .core.integration import Quadrature as Quadrature
from .errors import ConvergenceError as ConvergenceError
from .errors import DataError as DataError
from .errors import DrtlError as DrtlError
from .errors import DrtlWarning as DrtlWarning
from .errors import OverlapError as OverlapError
from .nuisance.bernoulli import Bernoulli as Bernoulli
from .nuisance.exponential_tilt import ExponentialTilt as ExponentialTilt
from .nuisance.gaussian import Gaussian as Gaussian
from .results.bootstrap import Bootstrap as Bootstrap
from .results.comparison import Comparison as Comparison
from .results.fit import Fit as Fit

__version__: str
