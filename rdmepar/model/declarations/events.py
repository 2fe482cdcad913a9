"""Events."""

from collections.abc import Mapping
from typing import Any

from rdmepar.errors import InputError, quote
from rdmepar.mesh.mesh import RegionLike
from rdmepar.model import events
from rdmepar.model.declarations.base import Declarations, declares
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.tree import Node
from rdmepar.model.parts import Action, Event


class Events(Declarations):
    @declares("event")
    def add_event(
        self,
        at: Any = None,
        *,
        when: str | Node | None = None,
        set: Mapping[str, Any] | None = None,
        add: Mapping[str, Any] | None = None,
        remove: Mapping[str, Any] | None = None,
        region: RegionLike | None = None,
        name: str | None = None,
        at_start: bool = True,
        persistent: bool = True,
        values_at_trigger: bool = False,
        convert: Mapping[str, str | None] | None = None,
        share: Any = None,
    ) -> None:
        """Change species or parameters at given times, or whenever a condition turns true.

        In conditions and amounts, a species stands for its total over the mesh. ``total(Ca, spine)`` and
        ``concentration(Ca, spine)`` read it in a region. A variable stands for its average, and
        ``average(w, spine)`` for that in a region.

        Args:
            at: A time, or several. An output at that very time shows the state after the event.
            when: A condition, such as ``"A > 100 and t >= 5"``.
            set: New values of parameters and variables, and new totals or concentrations of species.
            add: What to add to them. Molecules are scattered by volume.
            remove: What to take away, at random, and at most all that there are.
            region: Where molecules are converted, set, added or removed.
            name: What messages call it.
            at_start: Whether a condition that holds at the start fires then.
            persistent: Whether it still fires if an event at the same moment has made its condition false.
            values_at_trigger: Whether its amounts are worked out before any event of that moment has acted.
            convert: Species that turn into others where they are, as in uncaging; or into "0". It comes first.
            share: The chance of each molecule to be converted; by default 1. It may depend on the place.
        """
        if (at is None) == (when is None):
            raise InputError("give either at=, a time, or when=, a condition")
        actions = [
            action
            for verb, changes in {"set": set, "remove": remove, "add": add}.items()
            if changes is not None
            for action in events.event_actions(self.mesh, self.scope, self.quantities, verb, changes, region)
        ]
        conversions = events.conversions(self.mesh, self.scope, self.species, convert, share, region)
        if not actions and not conversions:
            raise InputError("it does nothing; give set=, add=, remove= or convert=")
        times = [] if at is None else events.event_times(self.scope, at)
        condition = (
            None
            if when is None
            else events.event_condition(self.scope, when, events.regional_reader(self.mesh, self.quantities))
        )
        actions = [self._on_the_level(action) for action in actions]
        title = str(name or (f"at {quote(at)}" if when is None else f"when {when}"))
        self.events.append(
            Event(title, times, condition, actions, at_start, persistent, values_at_trigger, conversions)
        )

    def _on_the_level(self, action: Action) -> Action:
        """An imported constant species is clamped, so to change it is to change a parameter that holds its total."""
        if action.region is None or action.target not in self.scope.imported.constant_species:
            return action
        species = self.species[action.target]
        if species.region - action.region:
            return action
        clamp = species.clamps[0]
        size = float(species.sizes.sum())
        if species.name not in self.scope.levels:
            level = f"{species.name}_molecules"
            if level not in clamp.concentration.leaves("name"):
                while level in self.scope:
                    level += "_"
                self.scope.add_parameter(level, clamp.concentration * size)
            species.clamps[0] = clamp._replace(concentration=Node("max", tree.name(level), tree.ZERO) / size)
            self.scope.levels[species.name] = level
        amount = action.amount * size if action.is_concentration else action.amount
        level = self.scope.levels[species.name]
        if action.verb == "remove":  # at most all that there is
            amount = Node("min", amount, tree.name(level))
        return Action(action.verb, level, amount, None)
