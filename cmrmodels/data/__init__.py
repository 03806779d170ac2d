"""What was observed, checked once. Only the names in ``__all__`` are public."""

from cmrmodels.data._arrays import CaptureHistories as CaptureHistories
from cmrmodels.data._arrays import SufficientStatistics as SufficientStatistics
from cmrmodels.data._builders import column as column
from cmrmodels.data._builders import positions as positions
from cmrmodels.data._captures import Captures
from cmrmodels.data._captures import captures_of as captures_of
from cmrmodels.data._census import PRESENT as PRESENT
from cmrmodels.data._contents import RECOVERED as RECOVERED
from cmrmodels.data._contents import RELEASED as RELEASED
from cmrmodels.data._contents import WITH_DEATHS as WITH_DEATHS
from cmrmodels.data._contents import Contents as Contents
from cmrmodels.data._contents import DataKind as DataKind
from cmrmodels.data._counts import Counts
from cmrmodels.data._encounters import By as By
from cmrmodels.data._encounters import Encounters as Encounters
from cmrmodels.data._encounters import by_group as by_group
from cmrmodels.data._encounters import contents as contents
from cmrmodels.data._encounters import for_end as for_end
from cmrmodels.data._encounters import for_kinds as for_kinds
from cmrmodels.data._encounters import with_contents as with_contents
from cmrmodels.data._fates import Fates
from cmrmodels.data._fates import fates_of as fates_of
from cmrmodels.data._fates import ld_problems as ld_problems
from cmrmodels.data._finds import Finds as Finds
from cmrmodels.data._finds import finds_of as finds_of
from cmrmodels.data._geometry import Geometry as Geometry
from cmrmodels.data._geometry import coordinates_of as coordinates_of
from cmrmodels.data._geometry import distances_between as distances_between
from cmrmodels.data._geometry import in_space as in_space
from cmrmodels.data._geometry import key_of as key_of
from cmrmodels.data._geometry import nearest as nearest
from cmrmodels.data._histories import Histories
from cmrmodels.data._inp_writer import DESCRIPTION as DESCRIPTION
from cmrmodels.data._labels import as_text as as_text
from cmrmodels.data._labels import check_order as check_order
from cmrmodels.data._masks import equal_area_cells as equal_area_cells
from cmrmodels.data._masks import finer as finer
from cmrmodels.data._masks import region_of as region_of
from cmrmodels.data._masks import wider as wider
from cmrmodels.data._nests import nest_column as nest_column
from cmrmodels.data._parse import NOT_SURVEYED as NOT_SURVEYED
from cmrmodels.data._parse import as_frame as as_frame
from cmrmodels.data._parse import as_pandas as as_pandas
from cmrmodels.data._parse import counts as counts
from cmrmodels.data._parse import to_strings as to_strings
from cmrmodels.data._paths import Paths as Paths
from cmrmodels.data._recoveries import Recoveries
from cmrmodels.data._reshape import keep_bins as keep_bins
from cmrmodels.data._reshape import pooled_finds as pooled_finds
from cmrmodels.data._rows import distinct_patterns as distinct_patterns
from cmrmodels.data._rows import first_true as first_true
from cmrmodels.data._rows import group_rows as group_rows
from cmrmodels.data._rows import last_true as last_true
from cmrmodels.data._rows import pack_rows as pack_rows
from cmrmodels.data._spans import SLIVER as SLIVER
from cmrmodels.data._spans import blurred as blurred
from cmrmodels.data._states import check_states as check_states

__all__ = ["Captures", "Counts", "Fates", "Histories", "Recoveries"]
