"""
Time Brian2's compiled target on leaky integrate-and-fire neurons, and print the seconds and the rate.

``jumps.py`` runs this in the second environment, since Brian2 needs an older NumPy.
"""

import sys
import time

import brian2 as b2

neurons, dt, warm_up, span, drive, sigma = int(sys.argv[1]), *map(float, sys.argv[2:])
b2.prefs.codegen.target, tau = "cython", 10 * b2.ms
b2.defaultclock.dt = dt * tau
b2.seed(1)
equations = "dv/dt = (drive - v)/tau + sigma*xi*tau**-0.5 : 1"
group = b2.NeuronGroup(neurons, equations, threshold="v > 1", reset="v = 0", method="euler")
spikes = b2.SpikeMonitor(group, record=False)
network = b2.Network(group, spikes)
network.run(warm_up * tau)  # which also compiles
before, began = spikes.num_spikes, time.perf_counter()
network.run(span * tau)
print(time.perf_counter() - began, (spikes.num_spikes - before) / neurons / span)
