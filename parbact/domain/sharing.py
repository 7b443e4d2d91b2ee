"""A case as it is stepped: which values a node takes where regions share it, and the species that add up counts.

A value by region becomes a map in several ways, each under a symbol of its own. `beta` is the regions' mean by area,
`beta@people` that by people, and `beta@2` the value of the third region at each node. A count that has such values in
it is added up once for each of those layers, so that every region can take its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ..case.case import Case
from ..case.observations import Observation
from ..case.scope import drift_symbol, rate_symbol
from ..case.species import Species
from ..expressions import ONE, ZERO, Expression, symbol, where
from ..expressions.routes import Route, rerouted, with_divisors

PEOPLE = "people"
SHARE = "#share "


def goes_with_people(case: Case, regions: str, expression: Expression) -> bool:
    """Whether it depends on the map by which those regions share nodes, directly or through species."""
    return bool(weight := case.weights[regions]) and _depends_on(case, str(weight), expression)


def _depends_on(case: Case, name: str, expression: Expression) -> bool:
    known = {name}
    if expression.reaches:  # a term's own sum does not make its place any more peopled
        expression = expression.replace(dict.fromkeys(expression.terms, ONE))

    def read_by(species: Species) -> set[str]:
        expressions = [species.initial, species.reaction, species.follows or ZERO, species.history or ZERO]
        expressions += [value for event in case.events for other, value in event.values if other == species.name]
        return {read for part in expressions for read in part.symbols}

    while more := [species.name for species in case.species if species.name not in known and known & read_by(species)]:
        delays = [known_as for known_as, (other, _) in case.delays.items() if other in more]
        known.update(more, map(rate_symbol, more), delays)
    return not known.isdisjoint(expression.symbols)


def doubt_weight(case: Case, regions: str, total: Callable[[str], float]) -> str | None:
    """Gives a warning if what depends only on another map of counts is divided by area. `total` gives a map's total.

    A weight that the case has not chosen is refused if a larger map of counts is in use.
    """
    counts = [name for name, source in case.data.items() if source.counts and not source.varies_in_time]
    if not (weight := case.weights[regions]) or counts == [weight]:
        return None
    divided = [(name, symbol(name)) for name in case.species_names]
    divided += [
        ("a total or a link", of)
        for formula in case.on_nodes
        for term in formula.terms
        if term.operation == "regional" and Route.of(term).regions == regions
        for of in term.operands
    ]
    warning = None
    for what, expression in divided:
        most = max((name for name in counts if _depends_on(case, name, expression)), key=total, default=weight)
        if not case.gives("regions", regions, "weight") and total(most) > total(weight):
            raise case.error(
                f"regions.{regions}.weight",
                f'is needed, since {what} depends on "{most}", which is larger than the first map of counts. Cells that'
                f' regions share are divided by their people: say weight = "{most}" or weight = "{weight}", whichever'
                " has them",
            )
        if most != weight and not goes_with_people(case, regions, expression) and not warning:
            warning = (
                f'regions.{regions}: {what} depends on "{most}" and not on the weight, "{weight}", so cells that'
                f' regions share divide it by area. If it goes with the people, write it as "{weight}" times a share'
            )
    return warning


def outer_factors(case: Case, source: Observation) -> list[str]:
    """The parameters whose drift only multiplies a count. That can wait until it has been added up."""

    def is_factor(name: str, node: Expression) -> bool:
        inside = [operand for operand in node.operands if name in operand.symbols]
        if node.operation not in ("*", "/"):
            return node is symbol(name)
        return (
            len(inside) == 1 and (node.operation == "*" or inside[0] is node.operands[0]) and is_factor(name, inside[0])
        )

    return [
        name
        for name, drift in case.drift.items()
        if source.at is None
        and drift.regions in (None, source.regions)
        and drift_symbol(name) not in _in_reactions(case)
        and is_factor(drift_symbol(name), source.expression)
    ]


def _in_reactions(case: Case) -> frozenset[str]:
    """The symbols in the reactions of the species that anything reads. The other species only keep a tally."""
    delayed = [name for name, _ in case.delays.values()]
    read = frozenset().union(*(formula.symbols for formula in case.expressions), delayed)
    return frozenset().union(*(species.reaction.symbols for species in case.species if species.name in read))


def counters_of(case: Case, observation: str) -> slice:
    """The places, among a stepped case's species, of those that add up an observation's counts."""
    places = [n for n, species in enumerate(case.species) if species.name.startswith(f"the count of {observation} @")]
    return slice(places[0], places[-1] + 1)


def as_stepped(case: Case, regions_of: Mapping[str, str], layers: Callable[[str], int], counting: bool) -> Case:
    """The case with each value by region replaced by the variant that suits its use.

    `regions_of` names the regions of each such value, and `layers` gives the most regions that share a node.
    With `counting`, species are added that accumulate the observed counts.
    """

    def is_rate(name: str) -> bool:
        """A weight is a density of people, even if it was not given as counts."""
        name = case.unlagged(name)[0]
        return not (getattr(case.data.get(name), "counts", False) or name in case.weights.values())

    def by_people(expression: Expression) -> Expression:
        expression = routed(case, expression, layers)
        names = [
            name
            for name in expression.symbols & regions_of.keys()
            if is_rate(name) and name not in case.lags and goes_with_people(case, regions_of[name], expression)
        ]
        return expression.replace({symbol(name): symbol(f"{name}@{PEOPLE}") for name in names}) if names else expression

    def counters(name: str, source: Observation) -> list[Species]:
        count = source.expression
        regions = source.regions or ""
        count = count.replace({symbol(drift_symbol(name)): ONE for name in outer_factors(case, source)})
        # Layers cost a species each. A factor that drives the reactions is as uncertain as a node's mean of it.
        driving = set(map(drift_symbol, case.drift)) & _in_reactions(case)
        layered = [label for label in count.symbols - driving if regions_of.get(label) == regions]
        # What is divided by people has its amounts divided already.
        if layered and (goes_with_people(case, regions, count) or not case.weights[regions]):
            layered = list(filter(is_rate, layered))
        return [
            case.counter(f"the count of {name} @{n}", name, by_people(count.replace(_in_layer(layered, n))))
            for n in range(layers(regions) if layered else 1)
        ]

    def region_by_region(expression: Expression) -> Expression:
        """So that what an event gives a region goes to that region's people, and all of it."""
        rates = {name: regions_of[name] for name in sorted(expression.symbols & regions_of.keys()) if is_rate(name)}
        rates = {name: regions for name, regions in rates.items() if name not in case.lags}
        named = [
            *(Route.of(term).regions for term in expression.terms if term.operation == "regional"),
            *rates.values(),
        ]
        rest = whole = by_people(expression)
        for n in range(layers(named[0]) if named else 0):
            share = symbol(share_symbol(named[0], goes_with_people(case, named[0], expression), n))
            names = [name for name in rates if rates[name] == named[0]]
            part = by_people(in_layer(case, expression, names, named[0], n))
            whole += where(share, share * (part - rest), ZERO)
        return whole

    events = tuple(
        replace(event, values=tuple((name, region_by_region(value)) for name, value in event.values))
        for event in case.events
    )
    observations = {
        name: replace(source, expression=routed(case, source.expression, layers))
        for name, source in case.observations.items()
    }
    stepped_species = [
        replace(
            species,
            initial=by_people(species.initial),
            reaction=by_people(species.reaction),
            history=species.history and by_people(species.history),
        )
        for species in case.species
    ]
    for name, source in case.observations.items():
        if counting and source.at is None:
            stepped_species += counters(name, source)
    return replace(
        case,
        species=tuple(stepped_species),
        events=events,
        observations=observations,
        fields={name: by_people(formula) for name, formula in case.fields.items()},
        new_infections={name: by_people(formula) for name, formula in case.new_infections.items()},
        disease_free={name: by_people(formula) for name, formula in case.disease_free.items()},
    )


def routed(case: Case, expression: Expression, layers: Callable[[str], int]) -> Expression:
    """The expression with each term by region dividing shared nodes as its operand does, and a divisor by region."""

    def by_layers(term: Expression, divisor: Expression) -> Expression:
        regions = Route.of(term).regions
        total = ZERO
        for n in range(layers(regions)):
            share = symbol(share_symbol(regions, goes_with_people(case, regions, divisor.operands[0]), n))
            above, below = (Route.of(part)._replace(layer=n).over(*part.operands) for part in (term, divisor))
            total += where(share, share * above / below, ZERO)
        return total

    def with_people(node: Expression, route: Route) -> Route:
        first = goes_with_people(case, route.regions, node.operands[0])
        last = goes_with_people(case, route.regions, node.operands[-1])
        return route._replace(from_people=first, to_people=last)

    return rerouted(with_divisors(expression, by_layers), with_people)


def in_layer(case: Case, expression: Expression, names: list[str], regions: str, number: int) -> Expression:
    """The expression with the values of one layer's region at each node, in `names` and in the terms on `regions`."""
    on_regions = [
        term for term in expression.terms if term.operation == "regional" and Route.of(term).regions == regions
    ]
    terms = {term: Route.of(term)._replace(layer=number).over(*term.operands) for term in on_regions}
    return expression.replace(_in_layer(names, number) | terms)


def share_symbol(regions: str, by_people: bool, layer: int) -> str:
    """The symbol for the map of each node's share that belongs to its region in that layer."""
    return f"{SHARE}{int(by_people)} {layer} {regions}"


def _in_layer(names: list[str], number: int) -> dict[Expression, Expression]:
    return {symbol(name): symbol(f"{name}@{number}") for name in names}
