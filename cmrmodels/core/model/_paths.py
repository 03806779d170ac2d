"""The likeliest sequence of each unit's hidden states."""

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.core.autodiff import most_likely_path
from cmrmodels.core.likelihood import Likelihood


def likeliest_states(likelihood: Likelihood, z: Array) -> pd.DataFrame:
    cases, case_of = likelihood.distinct_histories(every_row=True)
    paths = []
    with np.errstate(all="ignore"):
        for part in likelihood.split(cases.pool):
            thetas, data = likelihood.batch(cases.pool[part], once=True).thetas(z), cases.data.pools(part)
            chains, labels = zip(*(likelihood.family.hidden_chain(theta, data) for theta in thetas), strict=True)
            each, logs = map(np.array, zip(*(most_likely_path(*chain) for chain in chains), strict=True))
            best = (logs + (thetas[0].log("pi")[0] if len(thetas) > 1 else 0)).argmax(axis=0)
            paths.append(each[best, :, np.arange(len(best))])
    layout, states = likelihood.layout, np.array(labels[0], object)[np.vstack(paths)[case_of]]
    period, windows = np.arange(states.shape[1]), layout.windows
    removed = likelihood.data.removed[:, None] & (period > windows.last[:, None])
    states[(period < windows.first[:, None]) | removed] = None
    return pd.DataFrame(states, likelihood.data.units.index, layout.source.period_labels)
