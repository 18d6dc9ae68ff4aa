"""`Game`: the Nash equilibrium of payoffs that the user writes."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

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
from diffmarket.markets.game import arguments, equilibrium, proof, replies
from diffmarket.markets.game.conditions import Problem, marginal_loss
from diffmarket.markets.game.equilibrium import StationaryPoint
from diffmarket.solvers.box import Box
from diffmarket.solvers.box_search import FAR
from diffmarket.solvers.complementarity import linearize
from diffmarket.solvers.traced import Traced, inside_payoff


class Game(Market):
    """Players who each maximise their own payoff over their own bounded variables.

    Args:
        payoffs: `payoffs(x, parameters)`, written in `jax.numpy`, returns one payoff a player, in
            any unit. A payoff may be NaN where it is undefined, and may itself call `solve`.
        start: Where the solver begins, and each variable's typical size. Its shape, (players,) or
            (players, variables), is that of `x`. A map names the players.
        lower, upper: Bounds that broadcast to `start`, or maps by name; infinite by default.
        parameters: Numbers, arrays and further tables by name, which can be swept and
            differentiated; none by default.

    Returns:
        A market. `solve` gives a Nash equilibrium's `strategy` and `payoff`.

    Example:
        >>> import diffmarket as dm
        >>> def profits(output, given):
        ...     return (100 - output.sum() - given["cost"]) * output
        >>> game = dm.Game(profits, [1.0, 1.0], lower=0.0, parameters={"cost": [10, 10]})
        >>> print(dm.solve(game).strategy.round(6))
        [30. 30.]
    """

    study_name = "game"
    unbounded = ("lower", "upper", "parameters")
    reasons = (
        "Neither Newton's method nor best replies found an equilibrium, from start or from points "
        "around it. There may be none in pure strategies. Check that every payoff is finite at "
        "start, continuous and bounded above, then try another start or tighter bounds.",
    )

    start: Array
    lower: Array
    upper: Array
    parameters: Group
    _captured: tuple[Array, ...]
    _payoffs: Traced = eqx.field(static=True)
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        payoffs: Callable[[Array, dict[str, Any]], Numbers],
        start: Each | Mapping[str, Numbers],
        *,
        lower: Number | Each | Mapping[str, Numbers] | None = None,
        upper: Number | Each | Mapping[str, Numbers] | None = None,
        parameters: Keys | None = None,
    ) -> None:
        self.start, self._names = arguments.read_start(start)
        self._shape = self.start.shape
        bound = partial(arguments.by_player, start=self.start, names=self._names)
        self.lower = bound("lower", -np.inf if lower is None else lower)
        self.upper = bound("upper", np.inf if upper is None else upper)
        self.parameters = arguments.read_parameters({} if parameters is None else parameters)
        self._payoffs, self._captured = arguments.read_payoffs(payoffs, self.start, self.parameters)

    # Description.

    def inputs(self) -> Mapping[str, Quantity]:
        full = [k for k in ("start", "lower", "upper") if np.shape(getattr(self, k)) == self._shape]
        return {key: Quantity("", tuple(self.axes())) for key in full}

    def outputs(self) -> Mapping[str, Quantity]:
        return {
            "strategy": Quantity("", tuple(self.axes()), "what each player chooses"),
            "payoff": Quantity("", ("player",), "what each player earns"),
        }

    def axes(self) -> Mapping[str, Axis]:
        axes = {"player": Axis.of(self._shape[0], self._names)}
        return axes | ({"variable": Axis.of(self._shape[1])} if len(self._shape) > 1 else {})

    def evidence(self) -> str:
        return (
            "The first-order conditions hold, and no player gains by moving within its bounds, or "
            f"up to {FAR:,.0f} times a variable's size where it has none: by a proof from bounds "
            "on the payoffs' derivatives where one was found, and else by a search."
        )

    def rules(self) -> Iterable[Rule]:
        yield Rule("lower", self.lower < np.inf, "be below infinity")
        yield Rule("upper", self.upper > -np.inf, "be above minus infinity")
        yield Rule("upper", self.upper >= self.lower, "be at least lower")

    def keywords(self) -> dict[str, Any]:
        given: Any = self._payoffs.function
        start = dict(zip(self._names, self.start, strict=True)) if self._names else self.start
        return {
            "payoffs": given.function
            if given
            else lambda x, p: self._pay(x, arguments.read_parameters(p)),
            "start": start,
            "lower": self.lower,
            "upper": self.upper,
            "parameters": arguments.plain(self.parameters),
        }

    def address(self, name: str) -> str:
        own = re.split(r"[.\[]", name)[0] in self.parameters
        return f"parameters.{name}" if own else name

    # Solving.

    def find(self) -> Candidate:
        point, holds = _looped_if_nested(lambda game: equilibrium.find(game._problem()))(self)
        return Candidate(point, jnp.where(holds, Code.UNVERIFIED, Code.NOT_CONVERGED), 1)

    def settle(self, point: StationaryPoint) -> Settlement:
        if point.x.ndim > 1:
            return self._by_lane(Game.settle, point)
        problem = self._problem()
        x = equilibrium.differentiable(Game._problem, self, point)
        # The value is the one on the bound, the derivative the one just inside it.
        exact, inside = jax.vmap(problem.payoffs)(jnp.stack([x, problem.box.inside(x)]))
        payoff = jax.lax.stop_gradient(replies.limit_on_bounds(exact, inside))
        payoff += inside - jax.lax.stop_gradient(inside)
        strategy = x.reshape(self._shape)
        return Settlement(
            outputs={"strategy": strategy, "payoff": payoff},
            bids=strategy,
            not_unique={"strategy": point.singular, "payoff": point.singular},
            kink=point.degenerate,
            jump=point.singular,
        )

    def verify(self, point: StationaryPoint) -> Replies:
        return _looped_if_nested(Game.respond)(self, point.x.reshape(self._shape))

    def respond(self, bids: Array) -> Replies:
        problem, x = self._problem(), bids.ravel()
        payoff, scale = replies.payoffs_and_scale(problem, x)
        reply, best = replies.all_best_replies(problem, x)
        reply = jnp.where(best[:, None] > -jnp.inf, reply, jnp.nan).reshape(self._shape)
        return Replies(self._players(), reply, reply, payoff, jnp.maximum(best - payoff, 0), scale)

    def clear(self, bids: Array) -> Mapping[str, Array]:
        return {"strategy": bids, "payoff": self._pay(bids, self.parameters)}

    def read_bids(self, bids: Any) -> Array:
        bids = arguments.by_player("bids", bids, self.start, self._names)
        if bids.shape != self._shape:
            raise InputError(f"bids must have start's shape, {self._shape}, not {bids.shape}")
        return bids

    def payoff_curves(self, bids: Array) -> Sequence[PayoffCurve]:
        problem, x = self._problem(), jnp.ravel(bids)
        low, high = np.asarray(problem.box.window(x, 1.0))
        choices = np.linspace(low, high, 201).T
        along = jax.jit(jax.vmap(lambda k, c: problem.payoffs(x.at[k].set(c)), (None, 0)))
        curves = []
        for k, (player, variable) in enumerate(np.ndindex(problem.players, problem.variables)):
            label = f"variable {variable}" if len(self._shape) > 1 else "strategy"
            payoffs = np.asarray(along(k, choices[k]))[:, player]
            name = self._players()[player]
            curves.append(PayoffCurve(name, label, choices[k], payoffs, float(x[k])))
        return curves

    def batching(self, varying: frozenset[str]) -> Batching:
        # The Jacobian takes a payoff a player for each pair of variables.
        lanes = max(1, min(256, 2**18 // (math.prod(self._shape) ** 2 * self._shape[0])))
        return Batching(
            lanes,
            64 * lanes,
            in_lanes=lanes >= 8,
            refine=Game._refine if lanes >= 8 else None,
            screen=Game._screen if math.prod(self._shape) == self._shape[0] else None,
            # One by one, a start that fails would borrow its neighbour's answer.
            few=0 if "start" in varying else Batching().few,
        )

    def _screen(self, point: StationaryPoint) -> Replies:
        def one(game: Game, x: Array) -> Replies:
            problem = game._problem()
            payoff, scale = replies.payoffs_and_scale(problem, x)
            gain = jnp.where(jnp.isfinite(payoff), proof.gain_bounds(problem, x), jnp.nan)
            return Replies(game._players(), None, x.reshape(game._shape), payoff, gain, scale)

        return self._by_lane(one, point.x)

    def _refine(self, point: StationaryPoint) -> Candidate:
        def linearized(game: Game, x: Array) -> tuple[Array, Array]:
            return linearize(partial(marginal_loss, game._problem()), x)

        start, box = self._by_lane(lambda game, _: game._problem()[1:3], point.x)
        # Whoever sweeps the start wants to see where each one leads.
        guess = start if self.start.shape[-1] > 1 else point.x
        point, holds = equilibrium.refine(
            partial(self._by_lane, linearized), guess, box, self._shape[0]
        )
        return Candidate(point, jnp.where(holds, Code.UNVERIFIED, Code.NOT_CONVERGED))

    def _by_lane(self, function: Callable[["Game", Any], Any], argument: Any) -> Any:
        """`function` of each lane of this game and of `argument`. Shared leaves stay shared."""
        leaves, layout = jax.tree.flatten(self)
        axes = [-1 if leaf.shape[-1] > 1 else None for leaf in leaves]
        leaves = [leaf if axis else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]
        each = jax.vmap(lambda own, x: function(jax.tree.unflatten(layout, own), x), (axes, -1), -1)
        return each(leaves, argument)

    def _players(self) -> tuple[str, ...]:
        return self._names or tuple(f"player {i}" for i in range(self._shape[0]))

    def _pay(self, x: Array, parameters: Any) -> Array:
        return self._payoffs(self._captured, x.reshape(self._shape), parameters).reshape(-1)

    def _problem(self) -> Problem:
        start, lower, upper = (
            jnp.broadcast_to(x, self._shape).ravel() for x in (self.start, self.lower, self.upper)
        )
        box = Box.around(start, lower, upper)
        return Problem(partial(self._pay, parameters=self.parameters), start, box, self._shape[0])


def _looped_if_nested(step: Callable[..., Any]) -> Callable[..., Any]:
    """`step`, which inside a payoff becomes a loop under `vmap`.

    An outer game calls its payoff at many batch shapes. Loops over one body compile three times
    faster than a batched copy for each.
    """
    return jax.custom_batching.sequential_vmap(step) if inside_payoff.value else step
