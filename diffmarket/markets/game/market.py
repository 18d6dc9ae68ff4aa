"""`Game`: the Nash equilibrium of payoffs that the user writes."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.kinds import Each, Keys, Number, Numbers
from diffmarket.engine.market import Market
from diffmarket.engine.records import (
    Axis,
    Batching,
    Candidate,
    PayoffCurve,
    Quantity,
    Replies,
    Rule,
    Settlement,
)
from diffmarket.engine.status import Code
from diffmarket.errors import InputError
from diffmarket.markets.game import arguments, equilibrium, functions, proof, replies
from diffmarket.markets.game.conditions import Problem, charged, conditions
from diffmarket.markets.game.equilibrium import StationaryPoint
from diffmarket.markets.game.functions import Function
from diffmarket.markets.game.layout import Layout
from diffmarket.markets.game.starts import RESTARTS, Restart
from diffmarket.solvers.box import Box
from diffmarket.solvers.box_search import FAR
from diffmarket.solvers.complementarity import linearize
from diffmarket.solvers.constrained_search import Emptiness, emptiness
from diffmarket.solvers.constraints import Constraints
from diffmarket.solvers.loops import iterate
from diffmarket.solvers.traced import inside_payoff

#: Numbers, or a table of them by name.
Values = Number | Numbers | Mapping[str, Number | Numbers]
_ROWS = ("constraints", "equalities")


class Game(Market):
    """Players who each maximise their own payoff, within bounds and shared constraints.

    The functions take `(x, parameters)` and are written in `jax.numpy`. Numbers that they close
    over are read once, when the game is built: put whatever may change in `parameters`.

    Args:
        payoffs: Returns one payoff a player, in any unit: a list, or a table by name. A payoff may
            be NaN where it is undefined, and may itself call `solve`.
        start: Where the solver begins, and each variable's typical size. Its shape, (players,) or
            (players, variables), is that of `x`. A table names the players; if its entries differ
            in size, `x` is such a table too.
        lower, upper: Bounds that broadcast to `start`, or tables by name; infinite by default.
        parameters: Numbers, arrays and further tables by name, which can be swept and
            differentiated; none by default.
        constraints: Returns numbers that must be at most 0, as a list or a table by name; none by
            default.
        equalities: The same, for numbers that must be 0.
        derived: Returns a table of further outputs, such as `{"price": ...}`; none by default.

    Returns:
        A market. `solve` gives a Nash equilibrium's `strategy` and `payoff`, and the derived
        outputs. With constraints it is the variational equilibrium of Rosen, "Existence and
        uniqueness of equilibrium points for concave n-person games", and has a `multiplier` for
        each constraint and then each equality.

    Example:
        >>> import diffmarket as dm
        >>> def profits(output, given):
        ...     return (100 - output.sum() - given["cost"]) * output
        >>> game = dm.Game(profits, [1.0, 1.0], lower=0.0, parameters={"cost": [10, 10]})
        >>> print(dm.solve(game).strategy.round(6))
        [30. 30.]
        >>> capped = dm.solve(game.replace(constraints=lambda output, _: output.sum() - 40))
        >>> print(capped.strategy.round(6), capped.multiplier.round(6))
        [20. 20.] [30.]
    """

    study_name = "game"
    unbounded = ("lower", "upper", "parameters")
    restarts = RESTARTS
    reasons = (
        "Neither Newton's method nor best replies found an equilibrium, from start or from points "
        "around it. There may be none in pure strategies. Check that every payoff is finite at "
        "start, continuous and bounded above, then try another start or tighter bounds.",
        "The feasible set is empty: no point within the bounds meets every constraint. The nearest "
        "breaks constraint {0:constraint} by {1:.6g}. If the constraints are not convex, this "
        "rests on a search around start.",
    )

    start: Array | Group
    lower: Array | Group
    upper: Array | Group
    parameters: Group
    _functions: Group
    _restart: Restart
    _layout: Layout = eqx.field(static=True)
    _rows: Axis = eqx.field(static=True)

    def __init__(
        self,
        payoffs: Callable[[Any, dict[str, Any]], Values],
        start: Each | Mapping[str, Number | Numbers],
        *,
        lower: Each | Values | None = None,
        upper: Each | Values | None = None,
        parameters: Keys | None = None,
        constraints: Callable[[Any, dict[str, Any]], Values] | None = None,
        equalities: Callable[[Any, dict[str, Any]], Values] | None = None,
        derived: Callable[[Any, dict[str, Any]], Mapping[str, Values]] | None = None,
    ) -> None:
        self.start, self._layout = arguments.read_start(start)
        self.lower = arguments.read_bound(
            "lower", -np.inf if lower is None else lower, self._layout
        )
        self.upper = arguments.read_bound("upper", np.inf if upper is None else upper, self._layout)
        self.parameters = arguments.read_parameters({} if parameters is None else parameters)
        optional = {"constraints": constraints, "equalities": equalities, "derived": derived}
        given = {"payoffs": payoffs} | {k: f for k, f in optional.items() if f is not None}
        about = self._layout, self.start, self.parameters
        traced = {key: functions.read_function(key, f, *about) for key, f in given.items()}
        self._functions = Group(traced)
        self._rows = functions.constraint_axis([traced[k].result for k in _ROWS if k in traced])
        if len(self._rows.labels) > arguments.MOST_VARIABLES:
            raise InputError(f"a game takes at most {arguments.MOST_VARIABLES:,} constraints")
        if derived is not None:
            functions.derived_axes(traced["derived"].result, self._layout)
        with jax.ensure_compile_time_eval():
            self._restart = Restart(*jax.device_put((np.zeros(()), np.zeros(self._layout.size))))

    # Description.

    def inputs(self) -> Mapping[str, Quantity]:
        given = {key: getattr(self, key) for key in ("start", "lower", "upper")}
        full = [k for k, x in given.items() if getattr(x, "shape", None) == self._layout.shape]
        return {key: Quantity("", tuple(self._own_axes())) for key in full}

    def outputs(self) -> Mapping[str, Quantity]:
        outputs = {
            "strategy": Quantity("", tuple(self._own_axes()), "what each player chooses"),
            "payoff": Quantity("", ("player",), "what each player earns"),
        }
        if self._is_constrained():
            outputs["multiplier"] = Quantity("", ("constraint",), "the price of each constraint")
        return outputs | {k: Quantity("", tuple(own)) for k, own in self._derived_axes().items()}

    def axes(self) -> Mapping[str, Axis]:
        axes = self._own_axes() | ({"constraint": self._rows} if self._is_constrained() else {})
        return axes | {dim: x for own in self._derived_axes().values() for dim, x in own.items()}

    def evidence(self) -> str:
        within = "its bounds and the constraints" if self._rows.labels else "its bounds"
        return (
            f"The first-order conditions hold, and no player gains by moving within {within}, or "
            f"up to {FAR:,.0f} times a variable's size where it has none: by a proof from bounds "
            "on the payoffs' derivatives where one was found, and else by a search."
        )

    def rules(self) -> Iterable[Rule]:
        tables = [x for x in (self.lower, self.upper) if isinstance(x, Group)]
        for name in tables[0] if tables else [""]:
            (below, lower), (above, upper) = (
                (f"{key}.{name}", x[name]) if isinstance(x, Group) else (key, x)
                for key, x in (("lower", self.lower), ("upper", self.upper))
            )
            yield Rule(below, lower < np.inf, "be below infinity")
            yield Rule(above, upper > -np.inf, "be above minus infinity")
            yield Rule(above, upper >= lower, f"be at least {below}")

    def keywords(self) -> dict[str, Any]:
        keys = "start", "lower", "upper", "parameters"
        given = {key: arguments.plain(getattr(self, key)) for key in keys}
        if self._layout.names and not self._layout.is_table:
            given["start"] = dict(zip(self._layout.names, self.start, strict=True))
        again = {key: functions.Again(function) for key, function in self._functions.items()}
        return {"payoffs": None, **given, **dict.fromkeys((*_ROWS, "derived"))} | again

    def address(self, name: str) -> str:
        own = re.split(r"[.\[]", name)[0] in self.parameters
        return f"parameters.{name}" if own else name

    # Solving.

    def find(self) -> Candidate:
        return _looped_if_nested(Game._find)(self)

    def settle(self, point: StationaryPoint) -> Settlement:
        if point.unknowns.ndim > 1:
            return self._by_lane(Game.settle, point)
        unknowns = equilibrium.differentiable(Game._problem, self, point)
        x, multiplier = jnp.split(unknowns, [self._layout.size])
        # The value is the one on the bound, the derivative the one just inside it.
        both = jax.vmap(self._earned)(jnp.stack([x, self._problem().box.inside(x)]))
        outputs = {
            name: jax.lax.stop_gradient(replies.limit_on_bounds(exact, inside))
            + jnp.where(jnp.isfinite(inside), inside - jax.lax.stop_gradient(inside), 0.0)
            for name, (exact, inside) in both.items()
        }
        outputs["strategy"] = self._padded(x)
        not_unique = dict.fromkeys(self.outputs(), point.continuum)
        if self._is_constrained():
            outputs["multiplier"] = multiplier
            not_unique["multiplier"] = point.continuum | point.dependent
        bids = self._layout.shown(x)
        return Settlement(outputs, bids, not_unique, kink=point.degenerate, jump=point.singular)

    def verify(self, point: StationaryPoint) -> Replies:
        return _looped_if_nested(Game._verify)(self, point.unknowns)

    def restarted(self, point: StationaryPoint, player: Array, reply: Array, number: Array) -> Self:
        origin = self._layout.with_choice(point.unknowns[: self._layout.size], player, reply)
        return eqx.tree_at(lambda game: game._restart, self, Restart(jnp.float64(number), origin))

    def respond(self, bids: Array | Group) -> Replies:
        problem, x = self._problem(), self._layout.flat(bids)
        found = self._replies(x, jnp.zeros(problem.constraints.size))
        if not problem.constraints.size:
            return found
        violation = abs(problem.constraints.excess(problem.constraints.values(x))).max()
        return dataclasses.replace(found, diagnostics=Group(violation=violation))

    def clear(self, bids: Array | Group) -> Mapping[str, Array]:
        x = self._layout.flat(bids)
        return {"strategy": self._padded(x), **self._earned(x)}

    def read_bids(self, bids: Any) -> Array | Group:
        return arguments.read_bids(bids, self._layout)

    def payoff_curves(self, bids: Array | Group) -> Sequence[PayoffCurve]:
        problem, layout, x = self._problem(), self._layout, self._layout.flat(bids)
        lowest, highest = np.asarray(problem.box.window(x, 1.0))
        choices = np.linspace(lowest, highest, 201).T
        along = jax.jit(partial(replies.along_one_variable, problem, x))
        curves = []
        for k, player in enumerate(layout.owner):
            label = (
                f"variable {k - layout.slots[player, 0]}" if layout.shapes[player] else "strategy"
            )
            payoffs = np.asarray(along(k, choices[k]))[:, player]
            name = self._players()[player]
            curves.append(PayoffCurve(name, label, choices[k], payoffs, float(x[k])))
        return curves

    def batching(self, varying: frozenset[str]) -> Batching:
        size, players, count = self._layout.size, self._layout.players, len(self._rows.labels)
        # The Jacobian takes a payoff a player for each pair of unknowns.
        lanes = max(1, min(256, 2**18 // ((size + count) ** 2 * players)))
        return Batching(
            lanes,
            64 * lanes,
            in_lanes=lanes >= 8,
            refine=Game._refine if lanes >= 8 else None,
            screen=Game._screen if size == players else None,
            # One by one, a start that fails would borrow its neighbour's answer.
            few=0 if any(key.split(".")[0] == "start" for key in varying) else Batching().few,
            slow_lanes=1 if count or self._layout.is_table else Batching().slow_lanes,
        )

    def _find(self) -> Candidate:
        problem = self._problem()
        point, holds = equilibrium.find(problem, self._restart)
        code = jnp.where(holds, Code.UNVERIFIED, Code.NOT_CONVERGED)
        if not problem.constraints.size:
            return Candidate(point, code, jnp.array(1))
        search = partial(
            emptiness, problem.constraints, problem.start, problem.box, replies.THOROUGH
        )
        unknown = Emptiness(jnp.array(False), jnp.array(0), jnp.zeros(()))
        is_empty, *detail = iterate(lambda _: search(), lambda _: ~holds, unknown, 1)
        return Candidate(
            point, jnp.where(is_empty, Code.INFEASIBLE, code), 1 + is_empty, (*detail,)
        )

    def _verify(self, unknowns: Array) -> Replies:
        return self._replies(*jnp.split(unknowns, [self._layout.size]))

    def _replies(self, x: Array, multiplier: Array) -> Replies:
        problem, layout = self._problem(), self._layout
        payoff, scale = replies.payoffs_and_scale(problem, x, multiplier)
        rows, best = replies.all_best_replies(problem, x)
        reply = layout.of_rows(jnp.where(best[:, None] > -jnp.inf, rows, jnp.nan))
        gain = jnp.maximum(best - payoff, 0)
        if problem.constraints.size:
            gain = jnp.where(best > -jnp.inf, gain, jnp.nan)
        judged = payoff, gain, replies.yardstick(scale, gain)
        return Replies(self._players(), layout.shown(reply), self._padded(reply), *judged)

    def _screen(self, point: StationaryPoint) -> Replies:
        def one(game: Game, unknowns: Array) -> Replies:
            problem, (x, multiplier) = game._problem(), jnp.split(unknowns, [game._layout.size])
            payoff, scale = replies.payoffs_and_scale(problem, x, multiplier)
            gain = proof.gain_bounds(charged(problem, multiplier), x)
            if problem.constraints.size:
                gain += abs(multiplier @ problem.constraints.values(x))
            gain = jnp.where(jnp.isfinite(payoff), gain, jnp.nan)
            return Replies(game._players(), None, game._padded(x), payoff, gain, scale)

        return self._by_lane(one, point.unknowns)

    def _refine(self, point: StationaryPoint) -> Candidate:
        def linearized(game: Game, unknowns: Array) -> tuple[Array, Array]:
            return linearize(partial(conditions, game._problem()), unknowns)

        def begin(game: Game, unit: Array) -> tuple[Array, Box]:
            problem = game._problem()
            return jnp.append(problem.start, 0 * unit), equilibrium.whole_box(problem, unit)

        start, box = self._by_lane(begin, point.unit)
        # Whoever sweeps the start wants to see where each one leads.
        is_swept = any(leaf.shape[-1] > 1 for leaf in jax.tree.leaves(self.start))
        guess = start if is_swept else point.unknowns
        found = equilibrium.refine(partial(self._by_lane, linearized), guess, box, self._layout)
        return Candidate(found[0], jnp.where(found[1], Code.UNVERIFIED, Code.NOT_CONVERGED))

    def _by_lane(self, function: Callable[["Game", Any], Any], argument: Any) -> Any:
        """`function` of each lane of this game and of `argument`. Shared leaves stay shared."""
        leaves, layout = jax.tree.flatten(self)
        axes = [-1 if leaf.shape[-1] > 1 else None for leaf in leaves]
        leaves = [leaf if axis else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]
        each = jax.vmap(lambda own, x: function(jax.tree.unflatten(layout, own), x), (axes, -1), -1)
        return each(leaves, argument)

    def _players(self) -> tuple[str, ...]:
        return self._layout.names or tuple(f"player {i}" for i in range(self._layout.players))

    def _own_axes(self) -> dict[str, Axis]:
        players, *variables = self._layout.shape
        axes = {"player": Axis.of(players, self._layout.names)}
        return axes | ({"variable": Axis.of(variables[0])} if variables else {})

    def _derived_axes(self) -> dict[str, dict[str, Axis]]:
        derived: Function | None = self._functions.get("derived")
        return functions.derived_axes(derived.result, self._layout) if derived else {}

    def _is_constrained(self) -> bool:
        return any(key in self._functions for key in _ROWS)

    def _padded(self, x: Array) -> Array:
        return self._layout.rows(x).reshape(self._layout.shape)

    def _call(self, key: str, x: Array) -> Any:
        if key not in self._functions:
            return Group()
        return self._functions[key].evaluate(self._layout.shown(x), self.parameters)

    def _earned(self, x: Array) -> dict[str, Array]:
        """The payoffs and the derived outputs."""
        derived = self._call("derived", x).items()
        flat = {k: functions.end_to_end(v) if isinstance(v, Group) else v for k, v in derived}
        return {"payoff": self._call("payoffs", x), **flat}

    def _problem(self) -> Problem:
        start, lower, upper = map(self._layout.flat, (self.start, self.lower, self.upper))
        given = self._functions.get("constraints")
        inequalities = sum(part.size for part in jax.tree.leaves(given.result)) if given else 0
        constraints = Constraints(
            lambda x: functions.end_to_end([self._call(key, x) for key in _ROWS]),
            np.arange(len(self._rows.labels)) >= inequalities,
        )
        box = Box.around(start, lower, upper)
        return Problem(partial(self._call, "payoffs"), start, box, self._layout, constraints)


def _looped_if_nested(step: Callable[..., Any]) -> Callable[..., Any]:
    """`step`, which inside a payoff becomes a loop under `vmap`.

    An outer game calls its payoff at many batch shapes. Loops over one body compile three times
    faster than a batched copy for each.
    """
    return jax.custom_batching.sequential_vmap(step) if inside_payoff.value else step
