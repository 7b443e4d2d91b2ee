"""Find the growth rate of a small outbreak and the basic reproduction number."""

import math
from argparse import ArgumentParser, Namespace
from typing import Any

from . import options
from .session import Session


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "write the map of where an outbreak grows, as a result file")
    about = "also find where a change in this parameter does most to R0, or to the growth rate"
    parser.add_argument("--sensitivity", metavar="NAME", help=about)


def execute(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world
    from ..analysis.reproduction import r0

    answer = r0(case, arguments.output, world, overwrite=arguments.overwrite, sensitivity=arguments.sensitivity)
    session.report(answer, _text(answer, arguments.sensitivity))


def _text(answer: dict[str, Any], parameter: str | None) -> str:
    number, rate = answer["r0"], answer["growth_rate"]
    if rate is None:
        fate = "grows" if number > 1 else "does not grow, unless the lag makes it oscillate"
    elif abs(rate) < 1e-12:
        fate = "neither grows nor dies out"
    else:
        verb, change = ("grows", "doubling") if rate > 0 else ("dies out", "halving")
        fate = f"{verb} with the growth rate {rate:.7g}, {change} every {math.log(2) / abs(rate):.3g} units of time"
    if number is None:
        lines = [f"A small outbreak {fate}.", "For R0, say which terms are infections in epidemic.new_infections."]
    elif math.isinf(number):
        lines = [f"A small outbreak {fate}.", "There is no finite R0: it would not die even with no new infections."]
    else:
        lines = [f"R0 = {number:.7g}: a small outbreak {fate}."]
    if number == 0:
        lines.append(
            "R0 is 0 because a very small outbreak causes next to no new infections. A large one may still persist:"
            " `parbact threshold` finds how large."
        )
    if parameter:
        what = "The growth rate" if number is None else "R0"
        lines.append(
            f"{what} changes by {answer['sensitivity']:.6g} for each unit of {parameter}, if that changes everywhere."
        )
        if not answer["sensitivity"]:
            lines.append("A parameter that stands only in a test, an event or a count has no slope here.")
    if "output" in answer:
        lines.append(
            f"Its shape{', and where that change does most,' * bool(parameter)} {'are' if parameter else 'is'} in "
            f"{answer['output']}."
        )
    return "\n".join(lines)
