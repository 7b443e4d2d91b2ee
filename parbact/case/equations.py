"""A case's equations as understood, for people to compare with what they meant."""

from typing import Any

from ..expressions.parser import to_text
from ..expressions.tree import ZERO
from .case import Case, Species, Wall
from .species import SIDES


def outline(case: Case) -> dict[str, Any]:
    """Summarises a case for a notebook: its equations, parameters, grid, times and files."""
    return {
        "title": case.title,
        **{species.name: describe_species(case, species) for species in case.species},
        "parameters": {**case.parameters, **case.regional_parameters},
        "cells": " × ".join(map(str, case.cells)),
        "time": f"from {case.calendar.when(0)} to {case.calendar.text(case.time.end)}",
        "files": {key: path.name for key, path in case.files.items()},
    }


def describe_species(case: Case, species: Species) -> list[str]:
    """The equation, and then the initial value and the walls."""
    name = species.name
    texts = _movement(case, species)
    if species.decay:
        texts.append(f"{-species.decay:g} {name}")
    if species.reaction is not ZERO or not texts:
        texts.append(to_text(species.reaction))
    lines = [
        f"∂{name}/∂t = {' + '.join(texts).replace('+ -', '- ')}",
        f"{name} = {to_text(species.initial)} at {case.calendar.when(0)}",
    ]

    if species.history:
        lines.append(f"{name} = {to_text(species.history)} before that")
    for event in case.events:
        times = ", ".join(map(case.calendar.text, event.at))
        if event.every:
            times += f" and then every {event.every:g}"
        lines += [f"{name} becomes {to_text(value)} at {times}" for other, value in event.values if other == name]

    sides: dict[Wall, list[str]] = {}
    for axis, pair in zip(case.axes, species.walls, strict=True):
        for side, wall in zip(SIDES[axis.name], pair or (), strict=False):
            sides.setdefault(wall, []).append(side)
    if species.shore:
        sides.setdefault(species.shore, []).append("the shore")
    for wall, where in sides.items():
        slope = f"∂{name}/∂n"
        left = {
            "value": name,
            "derivative": slope,
            "robin": f"{slope} + {wall.alpha:g} {name}",
            "flux": "the inward flux",
        }
        lines.append(f"{left[wall.kind]} = {to_text(wall.data)} on {', '.join(where)}")
    return lines


def _movement(case: Case, species: Species) -> list[str]:
    name = species.name
    is_isotropic = len(set(species.diffusion)) == 1
    terms = []
    for d, axis in zip(species.diffusion[: 1 if is_isotropic else None], case.axes, strict=False):
        slope = "∇" if is_isotropic else f"∂/∂{axis.name} "
        if d is ZERO:
            continue
        if species.follows:
            density = f"({to_text(species.follows)})"
            terms.append(f"{slope}(({to_text(d)}) {density} {slope}({name}/{density}))")
        elif d.number is None:
            terms.append(f"{slope}(({to_text(d)}) {slope}{name})")
        else:
            terms.append(f"{d.number:g} " + (f"Δ{name}" if is_isotropic else f"∂²{name}/∂{axis.name}²"))
    flows = zip(species.velocity, case.axes, strict=True)
    return terms + [f"-∂/∂{axis.name} (({to_text(v)}) {name})" for v, axis in flows if v is not ZERO]
