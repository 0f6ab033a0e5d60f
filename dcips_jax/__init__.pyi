from . import plots as plots
from .environments import Classification as Classification
from .environments import Environment as Environment
from .environments import LinearBandit as LinearBandit
from .environments import Ranking as Ranking
from .environments import Slate as Slate
from .environments.streams import simulate as simulate
from .errors import InputError as InputError
from .estimators.automatic import auto_estimate as auto_estimate
from .estimators.clipping import cips as cips
from .estimators.clipping import dcips as dcips
from .estimators.clipping import dcips_grid as dcips_grid
from .estimators.clipping import ips as ips
from .estimators.selection import select_constants as select_constants
from .estimators.soft import soft_clip as soft_clip
from .estimators.soft import soft_dcips as soft_dcips
from .evaluation.evaluate import evaluate as evaluate
from .evaluation.result import Evaluation as Evaluation
from .studies.compare import compare as compare
from .studies.loading import load as load
from .studies.population import population_moments as population_moments
from .studies.results import Result as Result
from .studies.search import search as search
from .studies.sweep import sweep as sweep
from .studies.tune import tune as tune
from .theory.moments import dcips_moments as dcips_moments

__version__: str
