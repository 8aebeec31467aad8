"""
Time the package ``particles`` on the Nile, and print the seconds and the log-likelihood given the first reading.

``fitting.py`` runs this in the second environment, since that package needs an older NumPy.
"""

import statistics
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models

volume = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1]
count, q, r = int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4])


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(loc=volume[0], scale=(q + r) ** 0.5)

    def PX(self, t, xp):
        return distributions.Normal(loc=xp, scale=q**0.5)

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x, scale=r**0.5)


np.random.seed(1)
times = []
for _ in range(12):
    began = time.perf_counter()
    run = particles.SMC(fk=state_space_models.Bootstrap(ssm=Level(), data=volume[1:]), N=count, collect="off")
    run.run()
    times.append(time.perf_counter() - began)
print(statistics.median(times[1:]), run.logLt)
