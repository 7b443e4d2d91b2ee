"""Write one page about a case, for a reader who will not run anything."""

from argparse import ArgumentParser, Namespace

from ..running import interruptions
from . import options
from .session import Session


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "the page (default: CASE.html)")


def execute(arguments: Namespace, session: Session) -> None:
    with interruptions.listening():
        case = options.load_case(arguments, session)
        world = session.world
        from ..pages.report import report

        answer = report(case, arguments.output, world, overwrite=arguments.overwrite)
    session.report(answer, f"The page is in {answer['output']}.")
