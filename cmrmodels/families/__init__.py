"""One file for each family: a table of parameters, a likelihood on arrays, and a simulator."""

from cmrmodels.extend import Model
from cmrmodels.families._birth_death import BirthDeath
from cmrmodels.families._cjs import CJS
from cmrmodels.families._closed import Closed
from cmrmodels.families._dynamic_occupancy import DynamicOccupancy
from cmrmodels.families._jolly_seber import JollySeber
from cmrmodels.families._known_fate import KnownFate
from cmrmodels.families._live_dead import LiveDead
from cmrmodels.families._multistate import Multistate
from cmrmodels.families._multistate_occupancy import MultistateOccupancy
from cmrmodels.families._nest_survival import NestSurvival
from cmrmodels.families._nmixture import NMixture
from cmrmodels.families._occupancy import Occupancy
from cmrmodels.families._pradel import Pradel
from cmrmodels.families._recovery import BandRecovery
from cmrmodels.families._robust_design import RobustDesign
from cmrmodels.families._royle_nichols import RoyleNichols
from cmrmodels.families._seniority import Seniority
from cmrmodels.families._spatial import Spatial
from cmrmodels.families._spatial_jolly_seber import SpatialJollySeber

# The built-in families by name, for the command line and for saved files.
REGISTRY: dict[str, type[Model]] = {
    family.__name__: family
    for family in (
        CJS,
        BandRecovery,
        BirthDeath,
        Closed,
        DynamicOccupancy,
        JollySeber,
        KnownFate,
        LiveDead,
        Multistate,
        MultistateOccupancy,
        NestSurvival,
        NMixture,
        Occupancy,
        Pradel,
        RobustDesign,
        RoyleNichols,
        Seniority,
        Spatial,
        SpatialJollySeber,
    )
}

__all__ = [
    "CJS",
    "BandRecovery",
    "BirthDeath",
    "Closed",
    "DynamicOccupancy",
    "JollySeber",
    "KnownFate",
    "LiveDead",
    "Multistate",
    "MultistateOccupancy",
    "NMixture",
    "NestSurvival",
    "Occupancy",
    "Pradel",
    "RobustDesign",
    "RoyleNichols",
    "Seniority",
    "Spatial",
    "SpatialJollySeber",
]
