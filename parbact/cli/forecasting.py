"""The commands that start from counts: new, fit, forecast, backtest, plan and report."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Mapping
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Any

import parbact

from . import options
from .session import Session, amount, counted, printable, show_best, show_progress, table, time_text

if TYPE_CHECKING:
    from ..case.case import Case

_MOST_REGIONS = 30


def add_new_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", metavar="TABLE", help="the counts, in CSV or a workbook")
    add("--regions", metavar="FILE", help="the regions' polygons: GeoJSON, a shapefile or a GeoPackage")
    add("--people", metavar="FILE", help="a table of each region's people or, with --regions, a raster of them")
    about = "set a key in the case, as in observations.cases.column=suspected; repeatable"
    add("--set", metavar="KEY=VALUE", type=options.assignment, action="append", default=[], help=about)
    options.add_output(parser, "the case (default: TABLE.toml)")


def execute_new(arguments: Namespace, session: Session) -> None:
    settings = options.given(arguments, "regions", "people", "overwrite")
    answer = session.once(
        lambda: parbact.new(arguments.table, arguments.output, overrides=dict(arguments.set), **settings)
    )
    path = Path(answer["output"])
    kind, following = ("model", "fit") if answer["has_model"] else ("case", "forecast")
    regions = f" in {counted(answer['regions'], 'region')}" if answer["regions"] else ""
    beside = "".join(f", and its people in {file}" for file in answer["beside"])
    lines = [f"The {kind} for {counted(answer['periods'], 'period')}{regions} is in {path}{beside}."]
    session.report(answer, "\n".join([*lines, f"Next: parbact {following} {quote(str(path))}"]))


def add_fit_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "the fitted case (default: CASE-fitted.toml); its picture and its table go beside it")
    parser.add_argument("--until", metavar="T", help="hold out and score the rows after this time or date")
    parser.add_argument("--starts", metavar="N", type=int, default=1, help="search from so many points (default: 1)")
    options.add_ranks_per_run(parser)


def execute_fit(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world
    settings = options.given(arguments, "until", "starts", "ranks_per_run", "overwrite")
    answer = parbact.fit(case, arguments.output, world, **settings, progress=show_best(session, "the log-likelihood"))
    session.report(answer, _fit_text(answer, case))


def _fitted_interval(case: Case, name: str, estimate: dict[str, Any]) -> list[str]:
    from ..inference.parameters import is_date

    values = [estimate[key] for key in ("value", "low", "high")]
    if not is_date(case, name.partition(".")[0]):
        return [f"{value:.4g}" for value in values]
    # The hour matters only in a narrow interval.
    length = len("2024-03-31" if estimate["high"] - estimate["low"] > 3 else "2024-03-31 12:00")
    return [case.calendar.caption(value)[:length] for value in values]


def _fit_text(answer: dict[str, Any], case: Case) -> str:
    rows = [["parameter", "value", "95% from", "to", ""]]
    for name, estimate in answer["parameters"].items():
        remark = "not identifiable" if not estimate["identifiable"] else "at a bound" if estimate["at_bound"] else ""
        rows.append([printable(name), *_fitted_interval(case, name, estimate), remark])
    lines = [
        f"{'Converged' if answer['converged'] else 'Did not converge'} in {counted(answer['runs'], 'run')} and"
        f" {answer['seconds']:.1f} s: log-likelihood {answer['log_likelihood']:,.2f}, AIC {answer['aic']:,.2f}.",
        table(rows),
    ]
    if drift := answer.get("drift"):
        rows = [[printable(name), *(f"{value:.3g}" for value in ar1.values())] for name, ar1 in drift.items()]
        lines.append(table([["drift", "size", "memory", "shared"], *rows]))
    for name, entry in answer["observations"].items():
        line = f"{name}: {counted(entry['rows'], 'observation')}"
        line += f", dispersion {entry['dispersion']:.3g}" if isinstance(entry["dispersion"], float) else ""
        line += "".join(f", {key} {entry[key]:.3g}" for key in ("burst", "sparse", "tails") if entry.get(key))
        if (held_out := entry["held_out"]) and held_out["rows"]:
            line += f"; {held_out['rows']:,} held out, with log-likelihood {held_out['log_likelihood']:,.2f}"
            line += f" and {held_out['coverage']:.0%} inside the 95% band"
        lines.append(line)
    beside = " and ".join(filter(None, (answer["table"], answer["picture"])))
    return "\n".join([*lines, f"The fitted case is in {answer['output']}, beside {beside}."])


def _cases_text(value: float) -> str:
    """Cases are whole. A small sum may be one of another kind of number."""
    return f"{value:,.0f}" if abs(value) >= 3 else f"{value:.2g}"


def add_forecast_options(parser: ArgumentParser) -> None:
    options.add_case(parser, end=False)
    options.add_counts(parser)
    options.add_output(parser, "the table (default: CASE-forecast.csv); its picture goes beside it")
    add = parser.add_argument
    add("--as-of", metavar="T", help="start from what was known then (default: the fit's --until, or the last count)")
    add("--ahead", metavar="N", type=int, help="go so many periods on (default for a table: 4)")
    add("--end", dest="last", metavar="T", help="or go to this time or date (default: time.end)")
    add("--above", metavar="N", help="give the chance of a period with more than 50 cases, or 10/100000 people")
    add("--also", metavar="NAME", action="append", default=[], help="give bands for a species or a field; repeatable")
    about = "compare with the case that has this key changed; repeatable"
    add("--change", metavar="KEY=VALUE", type=options.assignment, action="append", default=[], help=about)
    about = "the same for several changes side by side; repeat a name for more keys"
    add("--scenario", metavar="NAME:KEY=VALUE", type=_scenario, action="append", default=[], help=about)
    add("--hub", metavar="FILE", help="also write the hubverse's table of quantiles")
    add("--samples", metavar="FILE", help="also write whole paths, as CHAP takes them")
    add("--draws", metavar="N", type=int, default=200, help="paths of the model, and samples (default: 200)")
    options.add_ranks_per_run(parser)


def _scenario(text: str) -> tuple[str, tuple[str, Any]]:
    name, colon, assignment = text.partition(":")
    if not (name.strip() and colon) or "=" in name:
        raise ArgumentTypeError(f'"{text}" is not NAME:KEY=VALUE')
    return name.strip(), options.assignment(assignment)


def execute_forecast(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world_for(case)
    from ..commands.forecasting import require_distinct

    scenarios: dict[str, list[tuple[str, Any]]] = {}
    for name, assignment in arguments.scenario:
        scenarios.setdefault(name, []).append(assignment)
    for assignments in (arguments.change, *scenarios.values()):
        require_distinct(case, assignments)
    settings = options.given(arguments, "method", "as_of", "ahead", "above", "also", "hub", "samples", "draws")
    settings |= options.given(arguments, "ranks_per_run", "overwrite")
    settings |= {"end": arguments.last, "change": dict(arguments.change)}
    settings["scenarios"] = {name: dict(assignments) for name, assignments in scenarios.items()}
    with show_progress(session, "run {:g} of {:g}: ") as progress:
        answer = parbact.forecast(case, arguments.output, world, **settings, progress=progress)
    as_of = time_text(answer["as_of"])
    lines = [f"As of {as_of}, by the {answer['method']}:"]
    for name, entry in answer["observations"].items():
        if not case.observations[name].at:  # a sum of readings means nothing
            lines += _forecast_tables(printable(name), entry, arguments.above)
        if record := entry["record"]:
            forecasts = counted(record["forecasts"], "forecast")
            lines.append(f"{printable(name)}, in {forecasts} as of the latest dates: {record['verdict']}")
    picture = f", and its picture in {answer['picture']}" if answer["picture"] else ""
    session.report(answer, "\n".join([*lines, f"The table is in {answer['output']}{picture}."]))


def _forecast_tables(name: str, entry: Mapping[str, Any], above: str | None) -> list[str]:
    regions = {f"  {printable(region)}": figures for region, figures in entry["regions"].items() if figures["ahead"]}
    largest = sorted(regions, key=lambda region: -regions[region]["ahead"]["median"])[:_MOST_REGIONS]
    places = {name: entry} | {region: regions[region] for region in largest}
    rows = [["", "counted", "last", "", f"next {len(entry['model_share'])}", "95% from", "to"]]
    rows[0] += [f"above {above}"] if above else []
    for place, figures in places.items():
        last = "" if figures["last"] is None else _cases_text(figures["last"])
        rows.append([place, _cases_text(figures["counted"]), last, _direction(figures["growth"])])
        rows[-1] += map(_cases_text, figures["ahead"].values())
        if above:
            rows[-1].append("" if figures["above"] is None else f"{figures['above']:.0%}")
    lines = [table(rows), f"In all, with what was counted: {_interval(entry['total'])}."]
    if (peak := entry["peak"]) and len(entry["model_share"]) > 1:
        lines.append(
            f"The highest period ahead is that of {_interval(peak['date'], str)}, with {_interval(peak['count'])}."
        )
    if entry["rt"]:
        lines.append(f"Rt is {_interval(entry['rt'], '{:.2f}'.format)}.")
    for label, by_horizon in entry.get("also", {}).items():
        lines.append(f"{printable(label)} is {_interval([*by_horizon.values()][-1])} at the end.")
    if "averted" in entry:
        rows = [
            [f"{place}, averted" if figures is entry else place, *map(_cases_text, figures["averted"].values())]
            for place, figures in places.items()
        ]
        lines.append(table([["", "median", "95% from", "to"], *rows]))
    for label, scenario in entry["scenarios"].items():
        ahead, averted = map(_interval, scenario.values())
        lines.append(f"Under {printable(label)}: {ahead} ahead, and {averted} averted.")
    return lines


def _direction(growth: Mapping[str, float] | None) -> str:
    if not growth:
        return ""
    return "rising" if growth["low"] > 0 else "falling" if growth["high"] < 0 else "unclear"


def _interval(ends: Mapping[str, Any], text: Any = _cases_text) -> str:
    return f"{text(ends['median'])} (95%: {text(ends['low'])} to {text(ends['high'])})"


def add_backtest_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_counts(parser)
    options.add_output(
        parser, "the hub file (default: CASE-backtest.csv), or a folder; its picture and its scores go beside it"
    )
    parser.add_argument("--from", dest="start", metavar="T", required=True, help="the first as-of time or date")
    parser.add_argument("--refit", metavar="DAYS", type=float, default=364, help="the time between fits (default: 364)")
    parser.add_argument("--ahead", metavar="N", type=int, default=4, help="periods to forecast (default: 4)")
    options.add_ranks_per_run(parser)


def execute_backtest(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world_for(case)
    settings = options.given(arguments, "start", "method", "refit", "ahead", "ranks_per_run", "overwrite")
    with show_progress(session, "forecast {:g} of {:g}: ") as progress:
        answer = parbact.backtest(case, arguments.output, world, **settings, progress=progress)
    fits = f" from {counted(answer['fits'], 'fit')}" if answer["fits"] else ""
    lines = [f"{counted(answer['forecasts'], 'forecast')}{fits}, by the {answer['method']}. A lower score is better."]
    for name, horizons in answer["observations"].items():
        headings = [f"{printable(name)}, periods ahead", "score", "baseline's", "log score", "baseline's", "ratio"]
        rows = [[horizon, *_score_cells(scores)] for horizon, scores in horizons.items() if scores["counts"]]
        lines.append(table([[*headings, "bias", "in 50%", "in 95%"], *rows]))
        parts = answer["tables"][name]
        parts = parts["methods"] | {f"while {key}": parts[key] for key in ("rising", "falling")}
        rows = [[label, *map(_ratios, scores.values())] for label, scores in parts.items()]
        lines += [table([["log and plain score over the baseline's", *horizons], *rows]), answer["verdicts"][name]]
    beside = f", and their picture in {answer['picture']}" if answer["picture"] else ""
    session.report(answer, "\n".join([*lines, f"The forecasts are in {answer['output']}{beside}."]))


def _score_cells(scores: dict[str, Any]) -> list[str]:
    numbers = [f"{scores[key]:.4g}" for key in ("score", "baseline_score", "log_score", "baseline_log_score")]
    shares = [f"{scores[f'coverage_{band}']:.0%}" for band in (50, 95)]
    return [*numbers, _ratio(scores, "log_score"), f"{scores['bias']:+.2f}", *shares]


def _ratio(scores: dict[str, Any], key: str) -> str:
    return f"{scores[key] / scores[f'baseline_{key}']:.2f}" if scores[f"baseline_{key}"] else ""


def _ratios(scores: dict[str, Any]) -> str:
    return f"{_ratio(scores, 'log_score')} {_ratio(scores, 'score')}"


def add_plan_options(parser: ArgumentParser) -> None:
    options.add_case(parser, end=False)
    options.add_output(
        parser, "the case with the best values (default: CASE-planned.toml); a table and a map go beside it"
    )
    parser.add_argument("--as-of", metavar="T", help="plan from what was known then (default: the last count, or 0)")
    parser.add_argument("--end", dest="last", metavar="T", help="the time or the date to plan to (default: time.end)")
    options.add_ranks_per_run(parser)


def execute_plan(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world
    from ..inference.planning import as_known

    settings = options.given(arguments, "as_of", "ranks_per_run", "overwrite")
    answer = parbact.plan(
        case, arguments.output, world, end=arguments.last, **settings, progress=show_best(session, "the objective")
    )
    lines = []
    for name, values in answer["allocation"].items():
        largest = sorted(values, key=values.get, reverse=True)[:_MOST_REGIONS]
        rows = [[printable(region), *as_known(values[region], *answer["range"][name][region])] for region in largest]
        lines.append(table([["region", printable(name), "range"], *rows]))
    rows = [[name.replace("_", " "), amount(value)] for name, value in answer["objective"].items()]
    start = time_text(answer["as_of"])
    end = time_text(answer["end"])
    lines.append(table([["plan", f"mean objective from {start} to {end}"], *rows]))
    mean, low, high = (amount(answer["averted"][key]) for key in ("mean", "low", "high"))
    band = f" on average (95%: {low} to {high})" if low != high else ""
    lines.append(f"The best plan averts {mean}{band}. {answer['verdict']}")
    beside = " and ".join(filter(None, (answer["table"], answer["picture"])))
    session.report(answer, "\n".join([*lines, f"The planned case is in {answer['output']}, beside {beside}."]))


def add_report_options(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_counts(parser)
    options.add_output(parser, "the page (default: CASE.html)")
    about = "go so many periods on (default: 4, but to time.end for a model with no drift)"
    parser.add_argument("--ahead", metavar="N", type=int, help=about)


def execute_report(arguments: Namespace, session: Session) -> None:
    case = options.load_case(arguments, session)
    world = session.world_for(case)
    settings = options.given(arguments, "method", "ahead", "overwrite")
    answer = parbact.report(case, arguments.output, world, **settings)
    session.report(answer, f"The page is in {answer['output']}.")
