"""The entry points by which CHAP trains parbact and asks it for forecasts."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import pandas

import parbact
from parbact.errors import DataError
from parbact.inputs.tables.dates import Hints, read_spans

SAMPLES = 1000
KEYS = ["time_period", "location"]
# CHAP's counts are each period's own, and a blank is a count that nobody knows.
READING = {"time": "time_period", "region": "location", "column": "disease_cases"}
READING |= {"cumulative": False, "absent": "unknown"}


def train(train_data: str, model: str) -> None:
    """The trend is fitted anew to the history of each forecast, so the model holds only settings."""
    read(train_data, "disease_cases")
    Path(model).write_text(json.dumps({"parbact": parbact.__version__, "samples": SAMPLES}))


def predict(model: str, historic_data: str, future_data: str, out_file: str) -> None:
    """Writes samples for each row of the future's table, under that row's own labels."""
    history, future = read(historic_data, "disease_cases"), read(future_data)
    counted = history.dropna(subset="disease_cases")
    if unknown := sorted(set(future.location) - set(counted.location)):
        raise parbact.InputError(f"{historic_data} has no counts for {', '.join(unknown)}")
    if future.start.min() < counted.end.max():
        raise parbact.InputError(f"{future_data} has periods that do not come after the counts of {historic_data}")

    # DHIS2's identifiers may differ only in their case, which parbact's names ignore.
    names = {location: f"place {number}" for number, location in enumerate(counted.location.unique())}
    table = counted.assign(location=counted.location.map(names))
    if "population" in table:  # a zero means that it is not known, and would cap the forecast at none
        table.population = table.population.where(table.population > 0)
    paths = forecast(table, str(future.end.max().date()), json.loads(Path(model).read_text())["samples"])
    paths.location = paths.location.map({name: location for location, name in names.items()})

    rows = future[[*KEYS, "start", "end"]].merge(paths.drop(columns="time_period"), on=["location", "start", "end"])
    if len(rows) < len(future):
        raise parbact.InputError(f"{future_data} has periods of another kind than those of {historic_data}")
    rows.drop(columns=["start", "end"]).to_csv(out_file, index=False)


def forecast(counts: pandas.DataFrame, end: str, samples: int) -> pandas.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        table, bands, paths = (Path(folder, f"{name}.csv") for name in ("history", "bands", "paths"))
        counts.filter([*KEYS, "disease_cases", "population"]).to_csv(table, index=False)
        case = parbact.load(table, {f"observations.cases.{key}": value for key, value in READING.items()})
        parbact.forecast(case, bands, end=end, samples=paths, draws=samples)
        return read(paths)


def read(path: str | Path, *needed: str) -> pandas.DataFrame:
    """Reads one of CHAP's tables, and adds each period's start and end. The labels stay as they are written."""
    table = pandas.read_csv(path, converters=dict.fromkeys(KEYS, str))
    if missing := [heading for heading in (*KEYS, *needed) if heading not in table]:
        raise parbact.InputError(f"{path} has no column {missing[0]}")
    places, labels = pandas.factorize(table.time_period)
    try:
        starts, ends = read_spans(labels.to_numpy(object), Hints())
    except DataError as error:
        raise parbact.InputError(f"{path}: {error}") from None
    if ends is None:
        raise parbact.InputError(f"{path}: a time_period must be a month or a week, as 2024-03 or 2024-W10")
    return pandas.concat([table, pandas.DataFrame({"start": starts[places], "end": ends[places]})], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for work, files in ((train, "train_data model"), (predict, "model historic_data future_data out_file")):
        command = commands.add_parser(work.__name__, help=work.__doc__)
        command.set_defaults(work=work)
        for file in files.split():
            command.add_argument(file)
    arguments = vars(parser.parse_args())
    try:
        arguments.pop("work")(**arguments)
    except (parbact.ParbactError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
