"""Haiti's members with vmap and scan. Prints the time and the error of each explicit method, step and layout."""

import itertools
import json
import sys
import time

import jax
import numpy as np
from jax import numpy as jnp

jax.config.update("jax_enable_x64", True)
given = dict(np.load(sys.argv[1]))
p = {name: float(value) for name, value in given.items() if not value.ndim}
neighbours = np.argsort(given["operator"] == 0, axis=1, kind="stable")[:, :5]
weights = np.take_along_axis(given["operator"], neighbours, axis=1)
MOVES = {
    "gathered": lambda b: sum(weights[:, n] * b[neighbours[:, n]] for n in range(5)),
    "dense": lambda b: given["operator"] @ b,
}
# Each stage uses only the one before it: where it is taken, and its weight.
METHODS = {
    "midpoint": ((0, 1 / 2), (0, 1)),
    "Heun 3": ((0, 1 / 3, 2 / 3), (1 / 4, 0, 3 / 4)),
    "RK4": ((0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
STABLE = {"midpoint": 2, "Heun 3": 2.51, "RK4": 2.78}  # the longest step, times the fastest rate


def solver(method, steps, move):
    h, shed = 1 / steps, given["shed"]

    def run(beta):
        def rates(t, shed, susceptible, ill, bacteria):
            infection = beta * jnp.exp(-p["progress"] * t) * susceptible * bacteria / (1 + bacteria)
            waning = p["waning"] * (given["people"] - susceptible - ill)
            return waning - infection, infection - p["recovery"] * ill, MOVES[move](bacteria) + shed * ill

        def one_day(state, today):
            day, morning, rise = today

            def step(start, number):
                end, slopes = start, (0, 0, 0)
                for place, weight in zip(*METHODS[method], strict=True):
                    hour, stage = (number + place) * h, [w + place * h * k for w, k in zip(start, slopes, strict=True)]
                    slopes = rates(day + hour, morning + hour * rise, *stage)
                    end = tuple(w + weight * h * k for w, k in zip(end, slopes, strict=True))
                return end, None

            return jax.lax.scan(step, state, jnp.arange(steps))[0], None

        days = np.arange(len(shed) - 2), shed[:-2], np.diff(shed, axis=0)[:-1]
        return jax.lax.scan(one_day, tuple(given["start"].reshape(3, -1)), days)[0][1]

    return jax.jit(jax.vmap(run))


points, fastest = [], abs(np.linalg.eigvals(given["operator"])).max()
for method, move in itertools.product(METHODS, list(MOVES)[: 1 + (len(weights) < 200)]):
    stable = 0
    for steps in range(int(fastest / STABLE[method]) + 1, 40):
        solve, timings = solver(method, steps, move), []
        error = float(abs(np.asarray(solve(given["betas"])) - given["exact"]).max() / given["exact"].max())
        if error < 1:
            while sum(timings) < 2:
                started = time.perf_counter()
                solve(given["betas"]).block_until_ready()
                timings.append(time.perf_counter() - started)
            points.append({"seconds": min(timings), "error": error, "settings": f"{method}, {steps} a day, {move}"})
            if (stable := stable + 1) == 2:
                break
print(json.dumps(points))
