"""FiPy on Gmsh's triangles of the lake, by Crank-Nicolson: `python lake_with_fipy.py LIST-OF-SETTINGS-AS-JSON`."""

import json
import sys
import time

import fipy
import numpy as np

DIFFUSION, ROBIN = 0.3, 2.0
DISC = """
Point(1) = {0, 0, 0, SIZE}; Point(2) = {1, 0, 0, SIZE}; Point(3) = {0, 1, 0, SIZE};
Point(4) = {-1, 0, 0, SIZE}; Point(5) = {0, -1, 0, SIZE};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Line Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Mesh.Smoothing = 10;
"""


def circumcentres(mesh):
    """FiPy's fluxes are of second order between these. Between its own centroids the error stops falling at 5e-4."""
    first, *others = np.asarray(mesh.vertexCoords)[:, np.asarray(mesh._orderedCellVertexIDs)].transpose(1, 2, 0)
    sides = np.stack(others, axis=1) - first[:, None]
    return (first + np.linalg.solve(2 * sides, (sides**2).sum(axis=2, keepdims=True))[..., 0]).T


def coefficients(mesh, centres):
    """The diffusion on each face, and the rate of loss from each cell, with the Robin shore."""
    inner, outer = np.ma.filled(mesh.faceCellIDs, 0)
    is_shore, normals = mesh.exteriorFaces.value, np.asarray(mesh.faceNormals)
    beyond = np.where(is_shore, mesh.faceCenters.value, centres[:, outer])
    distance = ((beyond - centres[:, inner]) * normals).sum(axis=0)
    diffusion = fipy.FaceVariable(mesh=mesh, value=DIFFUSION * mesh._cellDistances / distance * ~is_shore)
    outflow = fipy.FaceVariable(
        mesh=mesh, rank=1, value=is_shore * DIFFUSION * ROBIN / (1 + ROBIN * distance) * normals
    )
    return diffusion, fipy.CellVariable(mesh=mesh, value=1 + outflow.divergence.value)


def measure(size, steps, order=2, solver="lu"):
    """Order 4 extrapolates from these steps and twice as many, as parbact's does."""
    started = time.perf_counter()
    mesh = fipy.Gmsh2D(DISC.replace("SIZE", str(size)))
    centres = circumcentres(mesh)
    diffusion, loss = coefficients(mesh, centres)
    initial = 2 - (centres**2).sum(axis=0)
    w, source = fipy.CellVariable(mesh=mesh, value=initial), fipy.Variable(0.0)
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(diffusion) - fipy.ImplicitSourceTerm(loss) + source
    linear = fipy.LinearLUSolver() if solver == "lu" else fipy.LinearPCGSolver(tolerance=1e-7, precon=None)

    def advance(steps):
        """An implicit half step, carried on as far again, is Crank-Nicolson with one matrix to build and not two."""
        w.value = initial
        for number in range(steps):
            before = w.value.copy()
            source.value = 0.6 * (np.exp(-number / steps) + np.exp(-(number + 1) / steps))
            equation.solve(w, dt=0.5 / steps, solver=linear)
            w.value = 2 * w.value - before
        return w.value.copy()

    preparing, timings = time.perf_counter() - started, []
    while len(timings) < 2 or sum(timings) < 3:  # the first also fills FiPy's caches
        started = time.perf_counter()
        found = advance(steps) if order == 2 else (4 * advance(2 * steps) - advance(steps)) / 3
        timings.append(time.perf_counter() - started)
    error = np.sqrt(np.average((found - initial / np.e) ** 2, weights=np.asarray(mesh.cellVolumes)))
    return {"seconds": min(timings), "error": error, "preparing": preparing}


print(json.dumps([measure(**settings) for settings in json.loads(sys.argv[1])]))
