"""Names for values: parameters, variables, rules, tables and fields."""

from typing import Any

import numpy as np

from rdmepar import units
from rdmepar.errors import InputError, check_choice, quote
from rdmepar.files import PathLike
from rdmepar.mesh.mesh import RegionLike
from rdmepar.model import declared, transport, variables
from rdmepar.model.declarations.base import Declarations, declares
from rdmepar.model.expressions import time_course, tree
from rdmepar.model.expressions.tree import Node
from rdmepar.model.parts import Variable


class Names(Declarations):
    @declares("parameter")
    def add_parameter(self, name: str, value: Any, *, rate: Any = None) -> None:
        """Name a number, a quantity, or an expression in earlier parameters.

        Args:
            name: Any identifier that is not yet taken.
            value: Such as ``5``, ``"2 uM"`` or ``"k_off / k_on"``.
            rate: Its change in a second, such as ``"concentration(A) - load"``; `value` is then where it starts. It
                reads species as an event does, and may name what is declared later. The result records its course.
        """
        self.scope.add_parameter(name, value)
        if rate is not None:
            values = np.full(len(self.mesh.points), self.scope.values[name])
            variable = Variable(name, self.mesh.whole, [], [], values=values, rate=rate, is_parameter=True)
            self._add_rate(variable, self.scope.parameters[name].dimension)

    @declares("variable")
    def add_variable(
        self, name: str, initial: Any = 0, rate: Any = 0, region: RegionLike | None = None, diffusion: Any = 0
    ) -> None:
        """Declare a number in each subvolume that follows a differential equation, such as a gate's open share.

        Rates, laws, clamps, rules and events may read it. It may be negative.

        Args:
            name: Any identifier that is not yet taken.
            initial: A number or a quantity; a function or an expression in x, y and z; a value for each subvolume; or
                a mapping from regions to any of these, with 0 elsewhere. An expression may read a potential,
                as it is at first.
            rate: Its change in a second, such as ``"(A / km - w) / tau"``. Species are concentrations, as in a law. It
                may name what is declared later.
            region: The volume or surface where it lives.
            diffusion: As for a species.
        """
        self.scope.check_new(name)
        home = self.mesh.region(region)
        if not home:
            raise InputError(f"its region {quote(region)} is empty on this mesh; choose another")
        variable = Variable(name, home, transport.diffusion_by_region(self.mesh, self.scope, home, diffusion), [])
        variable.values, dimension = variables.initial_values(self.mesh, self.scope, variable, initial, self.potentials)
        variable.rate = rate
        self.scope.kinds[name] = "variable"
        self._add_rate(variable, dimension)

    def _add_rate(self, variable: Variable, dimension: units.Dimension | None) -> None:
        """Check the rate now, unless it names what is still to be declared. A refused one leaves no trace."""
        before = self.variables, self.scope.variables
        variable.continuous = True
        self.variables = {**self.variables, variable.name: variable}
        self.scope.variables = {**self.scope.variables, variable.name: dimension}
        try:
            if not variables.names_the_unknown(self.scope, variable.rate):
                variables.read_rate(self.mesh, self.scope, self.quantities, variable)
        except InputError:
            self.variables, self.scope.variables = before
            for table in (self.scope.kinds, self.scope.parameters, self.scope.values):
                table.pop(variable.name, None)
            raise

    @declares("rule")
    def add_rule(self, name: str, expression: Any) -> None:
        """Name an expression in species, parameters and ``t``, to use in others and to read from the result.

        In the result its species are counts, or concentrations where its units call for them, as in ``A / (km + A)``.

        Args:
            name: Any identifier that is not yet taken.
            expression: Such as ``"Ca + Held"``.
        """
        self.scope.check_new(name)
        rule = self.scope.read(expression, ["species", "time"], lambda species: None).node
        if self.scope.reads_concentrations(rule, self._concentration):
            self.scope.on_concentrations.add(name)
        self.scope.rules[name] = rule
        self.scope.kinds[name] = "rule"

    @declares("table")
    def add_table(
        self,
        name: str,
        times: Any = None,
        values: Any = None,
        between: str = "linear",
        period: Any = None,
        *,
        file: PathLike | None = None,
        column: str | int | None = None,
    ) -> None:
        """Name a function of ``t`` that is given by its rows, for rates, laws, clamps and fluxes.

        Before its first row and after its last, it holds their values. Two rows of one time make a jump.

        Args:
            name: Letters, digits and ``_``.
            times: In increasing order.
            values: One for each time, with units or without.
            between: "linear", or "step" to hold each value until the next time.
            period: After which it repeats, as a train of pulses does.
            file: In place of times and values: a CSV file, with units in the header, as "t (ms)".
            column: If the file has several columns of values: the title of one, or its place from 0.
        """
        self.scope.check_new(name)
        check_choice("way between rows", between, ("linear", "step"))
        if (
            (file is None) == (times is None)
            or (times is None) != (values is None)
            or (file is None and column is not None)
        ):
            raise InputError("give either times and values, or file= and perhaps column=")
        if file is None:
            columns = [time_course.column(times, "times"), time_course.column(values, "values")]
        else:
            columns = declared.DeclaredFile.of(file, column).columns
        (moments, kind), (numbers, dimension) = columns
        if kind not in (None, units.TIME):
            raise InputError(f"its times have the units of {kind}; the first column must be the time")
        course = time_course.make_time_course(name, moments, numbers, between == "linear", period)
        self.scope.inputs[name] = Node("table", tree.TIME, Node("course", value=course, dimension=dimension))
        self.scope.kinds[name] = "table"

    @declares("field")
    def add_field(self, name: str, value: Any) -> None:
        """Name something that varies in space, for rates, laws, clamps, fluxes, diffusion and initial values.

        Args:
            name: Letters, digits and ``_``.
            value: A function ``f(x, y, z)``, an expression in x, y and z, or a value for each subvolume.
        """
        self.scope.check_new(name)
        count = len(self.mesh.points)
        if callable(value) or units.is_sequence(value):
            node = transport.profile(name, value(self.mesh.points) if callable(value) else value, count)
        else:
            found = self.scope.read(value, ["position"])
            node = tree.number(found.node.value, found.dimension) if found.node.op == "number" else found.node
            transport.profile(name, self.scope.at_vertices(node), count)
        self.scope.inputs[name] = node
        self.scope.kinds[name] = "field"
