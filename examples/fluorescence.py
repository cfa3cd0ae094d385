"""From a fluorescence tensor with gaps to a chosen rank and its spectra.

The data are from Nikolajsen, Booksh, Hansen and Bro, "Quantifying catecholamines using multi-way
kinetic modelling" (2003): samples × emission × excitation × time.
"""

import jax
import numpy as np
from tensorly.datasets import load_kinetic

import kfjlt_jax as kf

data = load_kinetic()
X = np.delete(data.tensor, data.outlier_measurements_idx, axis=0)
observed = ~np.delete(data.missing_values_position, data.outlier_measurements_idx, axis=0)

scan = kf.rank_scan(
    jax.random.key(0), X, range(1, 7), mask=observed, nonnegative=True, progress=True
)
print(scan)
kf.plot(scan).savefig("fluorescence-ranks.png")

names = ["sample", "emission (nm)", "excitation (nm)", "time (min)"]
labels = dict(zip(names, [None, *data.ticks[1:]], strict=True))
kf.plot(scan.best_fit, labels=labels).savefig("fluorescence.png")
