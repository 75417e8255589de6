"""The public names. Editors and mypy read this file, and so does `__init__.py`. "X as X" marks a name as exported."""

from .comparison.ranking import Comparison as Comparison
from .comparison.ranking import compare as compare
from .core.moments.results import Result as Result
from .core.symbolic.model import Model as Model
from .errors import AccuracyWarning as AccuracyWarning
from .errors import ClosureWarning as ClosureWarning
from .errors import ModelError as ModelError
from .fitting.likelihood import log_likelihood as log_likelihood
from .fitting.maximum import Fit as Fit
from .fitting.maximum import fit as fit
from .methods.closure.equations import ClosedEquations as ClosedEquations
from .methods.closure.equations import Equations as Equations
from .methods.closure.equations import cumulant_equations as cumulant_equations
from .methods.closure.equations import linear_noise as linear_noise
from .methods.closure.equations import moment_equations as moment_equations
from .methods.closure.results import SteadyState as SteadyState
from .methods.closure.results import SteadyStates as SteadyStates
from .methods.closure.results import Trajectory as Trajectory
from .methods.master_equation.distributions import Distribution as Distribution
from .methods.master_equation.long_run.birth_death import BirthDeathDistribution as BirthDeathDistribution
from .methods.master_equation.long_run.stationary import QuasiStationary as QuasiStationary
from .methods.master_equation.long_run.stationary import quasi_stationary as quasi_stationary
from .methods.master_equation.long_run.stationary import stationary as stationary
from .methods.master_equation.passage.first_passage import FirstPassage as FirstPassage
from .methods.master_equation.passage.first_passage import first_passage as first_passage
from .methods.master_equation.transient import Transient as Transient
from .methods.master_equation.transient import transient as transient
from .methods.patches.embedding import Embedding as Embedding
from .methods.patches.patch_model import PatchModel as PatchModel
from .methods.patches.thinning import PatchSimulation as PatchSimulation
from .methods.series.expansion import Asymptotics as Asymptotics
from .methods.series.expansion import asymptotics as asymptotics
from .methods.simulation.gillespie import simulate as simulate
from .methods.simulation.sample import Simulation as Simulation
from .report.report import Report as Report
from .sbml.reader import read_sbml as read_sbml

__version__: str
