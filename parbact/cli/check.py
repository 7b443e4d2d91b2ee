"""Check a case, and print its equations, its steps and the memory and disk that it needs."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from . import options
from .session import Session
from .tables import counted, printable

if TYPE_CHECKING:
    from ..model.case import Case


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser, default="endemic")


def execute(arguments: Namespace, session: Session) -> None:
    from ..model import needs
    from ..model.equations import describe_species

    case = options.load_case(arguments, session)
    world = session.world
    from ..analysis.check import check

    found = check(case, world)
    document = {
        "title": case.title,
        "cells": list(case.cells),
        "parameters": dict(case.parameters),
        "species": {species.name: describe_species(case, species) for species in case.species},
        "scheme": case.time.scheme,
        **found,
        "frames": len(case.frame_times),
        "memory_bytes": needs.memory_bytes(case),
        "disk_bytes": needs.result_bytes(case) + needs.checkpoint_bytes(case),
    }
    session.report(document, _text(case, document))


def _text(case: Case, document: dict[str, Any]) -> str:
    from ..model.needs import size_text

    time = case.time
    lines = [printable(case.title), ""]
    for first, *others in document["species"].values():
        lines += [first, *(f"    {line}" for line in others)]
    sides = " × ".join(f"[{axis.low:g}, {axis.high:g}{')' if axis.periodic else ']'}" for axis in case.axes)
    if time.tolerance:
        cap = f" of at most {time.longest:g}" if time.longest < math.inf else ""
        steps = (
            f"adaptive steps{cap}, tolerance {time.tolerance:g}, to t = {time.end:g}; {time.scheme.upper()}, order 4"
        )
    else:
        steps = f"{counted(document['steps'], 'step')} of at most {time.step:g} to t = {time.end:g};"
        steps += f" {time.scheme.upper()}, order {time.order}, {time.start} start"
    facts = {
        "parameters": ", ".join(f"{name} = {value:g}" for name, value in case.parameters.items()),
        "data": ", ".join(f"{name} from {printable(str(source.path))}" for name, source in case.data.items()),
        "grid": f"{' × '.join(map(str, case.cells))} cells on {sides}, order {case.space_order}",
        "time": steps,
        "output": f"{counted(document['frames'], 'frame')} of {', '.join([*case.species_names, *case.fields])}",
        "memory": f"about {size_text(document['memory_bytes'])} over all ranks, and 0.3 GB for each rank",
        "disk": f"{size_text(document['disk_bytes'])}, with the checkpoint",
    }
    return "\n".join([*lines, "", *(f"{name:10}  {fact}" for name, fact in facts.items() if fact)])
