"""Haiti: its set-up, and its run against SciPy's solve_ivp."""

from harness import HAITI, NO_FRAMES, OUTPUT, publish, require_haiti  # isort: skip

import logging
import time

import numpy as np
from accuracy import Point, in_rounds, report, time_to
from mpi4py import MPI
from scipy import integrate, sparse

import parbact
from parbact.expressions import symbol
from parbact.solver.solver import Solver

END, LOOKS = 728, np.arange(91, 729, 91)
ERRORS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)

OURS = [
    {},
    *({"step": step, "order": 2} for step in (1, 1 / 2, 1 / 3, 1 / 4, 1 / 6)),
    *({"step": step, "order": 4} for step in (1, 1 / 2, 1 / 3, 1 / 4)),
    *({"tolerance": tolerance} for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)),
]
# The rain bends at every midnight, so the peer does best at tight tolerances if it starts afresh there.
THEIRS = [
    *({"method": method, "rtol": rtol, "daily": False} for method in ("RK23", "RK45") for rtol in (1e-2, 1e-3, 1e-4)),
    *({"method": method, "rtol": rtol, "daily": True} for method in ("RK23", "RK45") for rtol in (1e-3, 1e-5, 1e-7)),
    {"method": "DOP853", "rtol": 1e-7, "daily": True},
    {"method": "BDF", "rtol": 1e-3, "daily": False},
]


def load(overrides):
    return parbact.load(HAITI, NO_FRAMES | {"time.end": END} | overrides)


class SparseModel:
    """The same equations on the nodes of the land, with parbact's operator as a CSR matrix."""

    def __init__(self, spacing=6):
        with Solver(load({"grid.spacing": spacing}), MPI.COMM_SELF) as solver:
            problem, grid, bands = solver.problem, solver.grid, solver.system.movers[2].bands
            self.land = land = np.broadcast_to(problem.land.mask, grid.shape)
            self.start = np.concatenate([block[grid.ghosted][land] for block in solver.integrator.state()])
            self.people = problem.maps["people"][grid.ghosted][land]
            self.rain = np.array([problem.evaluate(symbol("rain"), day)[land] for day in range(END + 2)])
            self.parameters, self.recovery = solver.case.parameters, solver.case.species[1].decay
            terms = [
                (step * stride, band[grid.ghosted].ravel())
                for dimension, stride in ((0, grid.shape[2]), (2, 1))
                for step, band in zip((-1, 1), bands[dimension], strict=False)
            ]
        whole = sum(sparse.diags(band) @ sparse.eye(land.size, k=offset) for offset, band in terms)
        whole -= sparse.diags(sum(band for _, band in terms) + self.parameters["mortality"])
        self.operator = whole.tocsr()[land.ravel()][:, land.ravel()]
        p = self.parameters
        self.shed = p["mortality"] * p["shedding"] * (1 + p["washout"] * self.rain) / self.people
        self.shed_slope = np.diff(self.shed, axis=0)

    def rates(self, t, state):
        p, day, (susceptible, ill, bacteria) = self.parameters, int(t), state.reshape(3, -1)
        infection = p["beta"] * np.exp(-p["progress"] * t) * susceptible * bacteria / (1 + bacteria)
        return np.concatenate(
            [
                p["waning"] * (self.people - susceptible - ill) - infection,
                infection - self.recovery * ill,
                self.operator @ bacteria + (self.shed[day] + (t - day) * self.shed_slope[day]) * ill,
            ]
        )

    def solve(self, method, rtol, daily):
        count = len(self.people)
        options = {"method": method, "rtol": rtol, "atol": rtol * np.repeat(self.start.reshape(3, -1).mean(1), count)}
        if method == "BDF":
            options["jac_sparsity"] = sparse.kron(np.ones((3, 3)), sparse.eye(count)) + sparse.kron(
                np.diag([0, 0, 1]), abs(self.operator)
            )
        started, states = time.perf_counter(), [self.start]
        if daily:
            for day in range(END):
                states.append(
                    integrate.solve_ivp(self.rates, (day, day + 1), states[-1], first_step=1, **options).y[:, -1]
                )
            states = np.array(states)[LOOKS]
        else:
            states = integrate.solve_ivp(self.rates, (0, END), self.start, t_eval=LOOKS, **options).y.T
        return time.perf_counter() - started, states.reshape(len(LOOKS), 3, -1)[:, 1]


def solve_with_parbact(settings, land):
    with parbact.Simulation(load({"time": settings} if settings else {})) as simulation:
        started, ill = time.perf_counter(), []
        for t in LOOKS:
            simulation.advance_to(t)
            ill.append(simulation.gather("I")[land[:, 0]])
        return time.perf_counter() - started, np.array(ill)


def against_solve_ivp():
    model = SparseModel()
    _, reference = model.solve("DOP853", 1e-12, daily=True)

    def point(solver, settings):
        seconds, ill = solve_with_parbact(settings, model.land) if solver == "parbact" else model.solve(**settings)
        return Point(seconds, abs(ill - reference).max() / reference.max(), None, settings)

    points = in_rounds(point, {"parbact": OURS, "solve_ivp": THEIRS}, 8)
    default = points["parbact"][0]
    ratio = time_to(default.error, points["solve_ivp"]) / default.seconds
    return f"With no setting the error is {default.error:.0e}, at {ratio:.1f} times the speed.\n\n" + report(
        points, ERRORS
    )


def error_of_the_grid():
    """To judge which errors in time are worth having."""
    coarse, fine = (
        parbact.run(load({"grid.spacing": spacing}), OUTPUT / "scratch.h5", overwrite=True)["species"]["I"]["regions"]
        for spacing in (6, 1.5)
    )
    error = max(abs(coarse[name] - fine[name]) for name in fine) / max(fine.values())
    return f"Going from 6 km to 1.5 changes the infected in a department by up to {error:.1e} of the largest.\n"


def set_up():
    started = time.perf_counter()
    with parbact.Simulation(load({"grid.spacing": 0.25})) as simulation:
        return f"At 0.25 km, {simulation.case.nodes:,} nodes are set up in {time.perf_counter() - started:.1f} s.\n"


if __name__ == "__main__":
    require_haiti()
    logging.getLogger("parbact").setLevel(logging.ERROR)
    publish("haiti.md", "\n".join([set_up(), error_of_the_grid(), against_solve_ivp()]))
