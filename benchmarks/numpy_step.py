"""The ADI step of `endemic` in plain NumPy and LAPACK: the yardstick for the compiled kernels."""

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs


class NumpyStep:
    def __init__(self, u, v, step):
        self.u, self.v, self.v_before, self.step = u, v, v, step
        self.cells = len(u) - 1
        self.factors = {d: self._factorise(d) for d in (1e-3, 1e-4)}

    def _factorise(self, d):
        mass, stiffness = 1 + self.step / 4, d * self.step / 2 * self.cells**2
        diagonal = np.full(self.cells - 1, mass * 10 / 12 + 2 * stiffness)
        return dpttrf(diagonal, np.full(self.cells - 2, mass / 12 - stiffness))[:2]

    def _advance(self, w, d, reaction):
        c = self.step * d * self.cells**2
        q = self.step * (reaction - w)
        across = w[:-2] + w[2:] - 2 * w[1:-1]
        a, b = (q[:-2] + q[2:] + 10 * q[1:-1]) / 12 + c * across, w[1:-1] + across / 12
        e = a / 12 + c * b
        right = a[:, 1:-1] + e[:, :-2] + e[:, 2:] - 2 * e[:, 1:-1]
        along_x = dpttrs(*self.factors[d], right.T, overwrite_b=True)[0]
        new = w.copy()
        new[1:-1, 1:-1] += dpttrs(*self.factors[d], along_x.T, overwrite_b=True)[0]
        return new

    def __call__(self):
        u = self._advance(self.u, 1e-3, 2.5 * (1.5 * self.v - 0.5 * self.v_before))
        old, new = self.u**2, u**2
        v = self._advance(self.v, 1e-4, (old / (1 + old) + new / (1 + new)) / 2)
        self.u, self.v, self.v_before = u, v, self.v
