"""Tables 1 to 3 and the figures of Xu, Xie and Fu (arXiv:2402.03674). --full adds the largest rows."""

from harness import OUTPUT, markdown, publish  # isort: skip

import sys

import parbact

# The paper's errors (L2 and maximum of u, then of v) and its times.
TABLE_1 = {
    10: (5.60e-6, 1.12e-5, 1.47e-4, 2.93e-4, "0.34 s"),
    20: (3.49e-7, 6.98e-7, 9.13e-6, 1.83e-5, "1 s"),
    40: (2.18e-8, 4.36e-8, 5.70e-7, 1.14e-6, "77 s"),
    80: (1.36e-9, 2.73e-9, 3.56e-8, 7.12e-8, "2 h 8 min"),
    160: (8.53e-11, 1.71e-10, 2.23e-9, 4.46e-9, "7 d 3 h"),
}
TABLE_2 = {
    20: (2.96e-6, 5.91e-6, 2.56e-5, 5.11e-5, "0.06 s"),
    40: (1.85e-7, 3.69e-7, 1.60e-6, 3.19e-6, "0.6 s"),
    80: (1.15e-8, 2.31e-8, 9.98e-8, 2.00e-7, "10 s"),
    160: (7.22e-10, 1.44e-9, 6.24e-9, 1.25e-8, "3 min"),
    280: (7.69e-11, 1.54e-10, 6.65e-10, 1.33e-9, "36 min"),
}
TABLE_3 = {
    20: (3.51e-3, 1.69e-2, 1.90e-3, 1.01e-2, None),
    40: (1.30e-4, 7.41e-4, 1.13e-4, 5.17e-4, None),
    80: (7.35e-6, 4.40e-5, 5.88e-6, 3.14e-5, None),
    160: (4.51e-7, 2.71e-6, 3.55e-7, 1.94e-6, None),
}


def table(title, published, case, cells):
    rows = []
    for row in parbact.converge(case, cells)["rows"]:
        *theirs, their_time = published[row["cells"][0]]
        errors = [row["species"][name][f"error_{norm}"] for name in "uv" for norm in ("l2", "max")]
        order = row["species"]["u"]["order_max"]
        pairs = [f"{ours:.2e} ({paper:.2e})" for ours, paper in zip(errors, theirs, strict=True)]
        seconds = f"{row['seconds']:.2f} s" + (f" ({their_time})" if their_time else "")
        rows.append([row["cells"][0], *pairs, f"{order:.2f}" if order else "", seconds])
    return f"### {title}\n\n" + markdown(["M", "L2 u", "max u", "L2 v", "max v", "order of max u", "time"], rows) + "\n"


def figures(folder):
    examples = [("extinction", 0.3, "uv"), ("endemic", 0.5, "uv")]
    names = "monod", "fast-bacteria", "mobile-people", "low-shedding"
    examples += [(name, amplitude, "u") for name in names for amplitude in (0.3, 0.5)]
    for name, amplitude, species in examples:
        case = parbact.load(name, {"amplitude": amplitude, "title": f"{name}, amplitude {amplitude}"})
        result = parbact.run(case, OUTPUT / "scratch.h5", overwrite=True)["output"]
        parbact.plot(result, folder / f"{name}-{amplitude}.png", species=list(species), surface=True, overwrite=True)


if __name__ == "__main__":
    rows = None if "--full" in sys.argv else -1
    (OUTPUT / "paper").mkdir(exist_ok=True)
    cn, adi = (parbact.load("manufactured", {"time.scheme": scheme}) for scheme in ("cn", "adi"))
    parbact.Simulation(adi).close()  # so that no row's time includes compiling
    extinction = parbact.load("extinction", {"time.end": 1, "time.step": "h^2"})
    tables = (
        table("Table 1: CN-CFD, Example 1", TABLE_1, cn, list(TABLE_1)[:rows]),
        table("Table 2: CN-ADI-CFD, Example 1", TABLE_2, adi, list(TABLE_2)[:rows]),
        table("Table 3: Cauchy errors, Example 2", TABLE_3, extinction, [*TABLE_3, 320]),
    )
    publish("paper/tables.md", "The paper's values are in brackets.\n\n" + "".join(tables))
    figures(OUTPUT / "paper")
    print(f"The tables and the figures are in {OUTPUT / 'paper'}.")
