"""What the reactions of an SBML model take and make."""

from typing import Any, NamedTuple

from rdmepar.errors import unknown
from rdmepar.model.expressions.tree import ZERO, Node
from rdmepar.model.io.sbml.symbols import Symbols


class Stoichiometry(NamedTuple):
    """Species that reactions do not change are left out."""

    reactants: dict[str, int]
    products: dict[str, int]
    # If any amount is not a fixed whole number, the two above are empty, and this has the net change of each species.
    real_changes: dict[str, Node]
    parameters: set[str]  # whose values are worked into the whole numbers


def stoichiometry_of(symbols: Symbols, reaction: Any) -> Stoichiometry:
    taken = _amounts(symbols, reaction.getListOfReactants())
    made = _amounts(symbols, reaction.getListOfProducts())
    amounts = [amount for _, amount in taken + made]
    if all(_is_whole(symbols, amount) for amount in amounts):
        read = {name for amount in amounts for name in amount.leaves("name")}
        return Stoichiometry(_counted(symbols, taken), _counted(symbols, made), {}, read)
    changes: dict[str, Node] = {}
    for name, amount in made:
        changes[name] = changes.get(name, ZERO) + amount
    for name, amount in taken:
        changes[name] = changes.get(name, ZERO) - amount
    return Stoichiometry({}, {}, changes, set())


def _amounts(symbols: Symbols, references: Any) -> list[tuple[str, Node]]:
    found = []
    for reference in references:
        name = reference.getSpecies()
        if name not in symbols.species:
            raise unknown("species", name, symbols.species)
        species = symbols.species[name]
        if not (species.getBoundaryCondition() or species.getConstant() or name in symbols.rules):
            found.append((name, symbols.stoichiometry(reference)))
    return found


def _is_whole(symbols: Symbols, amount: Node) -> bool:
    if not symbols.is_fixed(amount):
        return False
    value = symbols.at_start(amount)
    return value >= 0 and value % 1 == 0


def _counted(symbols: Symbols, amounts: list[tuple[str, Node]]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for name, amount in amounts:
        if count := int(symbols.at_start(amount)):
            counts[name] = counts.get(name, 0) + count
    return counts
