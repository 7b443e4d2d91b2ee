"""Forecast from a fitted case, and say what a change would avert."""

from argparse import ArgumentParser, Namespace

from ..running import interruptions
from . import options
from .progress import show_progress
from .session import Session
from .tables import printable, table

_LABELS = {"total": "in all", "ahead": "after the last count", "averted": "averted"}


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser, end=False)
    options.add_output(parser, "the table (default: CASE-forecast.csv); its picture goes beside it")
    parser.add_argument("--end", dest="last", metavar="T", help="the time or the date to go to (default: time.end)")
    about = "compare with the case that has this key changed; repeatable"
    parser.add_argument(
        "--change", metavar="KEY=VALUE", type=options.assignment, action="append", default=[], help=about
    )
    parser.add_argument("--draws", metavar="N", type=int, default=200, help="draws of the parameters (default: 200)")
    options.add_ranks_per_run(parser)


def execute(arguments: Namespace, session: Session) -> None:
    with interruptions.listening():
        case = options.load_case(arguments, session)
        world = session.world
        from ..fitting.forecast import forecast

        settings = {name: getattr(arguments, name) for name in ("draws", "ranks_per_run", "overwrite")}
        with show_progress(session, "run {:g} of {:g}: ") as progress:
            answer = forecast(
                case,
                arguments.output,
                world,
                end=arguments.last,
                change=dict(arguments.change),
                **settings,
                progress=progress,
            )
    rows = [
        [
            printable(f"{name}, {_LABELS[key]}"),
            *(f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in one.values()),
        ]
        for name, entry in answer["observations"].items()
        for key, one in entry.items()
    ]
    where = f"The table is in {answer['output']}"
    if answer["picture"]:
        where += f", and its picture in {answer['picture']}"
    session.report(answer, f"{table([['', 'median', '95% from', 'to'], *rows])}\n{where}.")
