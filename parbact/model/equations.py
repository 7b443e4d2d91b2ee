"""A case's equations as understood, for people to compare with what they meant."""

from .case import Case, Species, Wall
from .expressions.printer import to_text
from .expressions.tree import ZERO
from .species import SIDES


def describe_species(case: Case, species: Species) -> list[str]:
    """The equation, and then the initial value and the walls."""
    name = species.name
    if len(set(species.diffusion)) == 1:
        terms = [(species.diffusion[0], f"Δ{name}")]
    else:
        terms = [(d, f"∂²{name}/∂{axis.name}²") for d, axis in zip(species.diffusion, case.axes, strict=True)]
    texts = [f"{factor:g} {term}" for factor, term in (*terms, (-species.decay, name)) if factor]
    if species.reaction is not ZERO or not texts:
        texts.append(to_text(species.reaction))
    lines = [f"∂{name}/∂t = {' + '.join(texts).replace('+ -', '- ')}", f"{name} = {to_text(species.initial)} at t = 0"]

    sides: dict[Wall, list[str]] = {}
    for axis, pair in zip(case.axes, species.walls, strict=True):
        for side, wall in zip(SIDES[axis.name], pair or (), strict=False):
            sides.setdefault(wall, []).append(side)
    for wall, where in sides.items():
        left = {"value": name, "derivative": f"∂{name}/∂n", "robin": f"∂{name}/∂n + {wall.alpha:g} {name}"}[wall.kind]
        lines.append(f"{left} = {to_text(wall.data)} on {', '.join(where)}")
    return lines
