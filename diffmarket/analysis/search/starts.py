"""Where local searches begin: spread over the cube, and moved by Adam when scenarios are many."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import Any

import jax
import numpy as np

from diffmarket.solvers.box import scattered
from diffmarket.solvers.descent import Trial

#: `evaluate(x, rows)` is the objective on some rows of the table, or with None on all.
Evaluate = Callable[[np.ndarray, np.ndarray | None], Trial | None]

MANY_SCENARIOS = 2048
_MINIBATCH = 128
_ADAM_STEPS = 40
_POLISHED = 2  # of Adam's end points, on the whole table
_SAMPLES_A_START = 4
_MOST_SAMPLES = 256  # tried when the first ones have no answer
_PENALTY = 10.0  # a limit missed by a tenth of the cube's side pulls as hard as the objective


def starting_trials(evaluate: Evaluate, own: np.ndarray, count: int, scenarios: int) -> list[Trial]:
    """Up to `count` points that have an answer in every scenario, with `own` first if it has."""
    if scenarios <= MANY_SCENARIOS:
        return _promising(lambda x: evaluate(x, None), own, count)
    random = np.random.default_rng(0)

    def draw(size: int = _MINIBATCH) -> np.ndarray:
        return np.sort(random.choice(scenarios, size, replace=False))

    common = draw()
    starts = _promising(lambda x: evaluate(x, common), own, count)
    ends = list(_adam(evaluate, starts, draw)) if starts else []
    common = draw(4 * _MINIBATCH)
    ranked = sorted(filter(None, (evaluate(x, common) for x in ends)), key=lambda t: t.rank)
    # Rows that no minibatch held may have no answer at those points.
    found = list(islice(filter(None, (evaluate(t.x, None) for t in _apart(ranked))), _POLISHED))
    return found or _promising(lambda x: evaluate(x, None), own, min(count, _POLISHED))


def _promising(
    evaluate: Callable[[np.ndarray], Trial | None], own: np.ndarray, count: int
) -> list[Trial]:
    """`own`, then the samples that beat their two nearest, then the best of the others."""
    first = list(filter(None, [evaluate(own)]))
    if len(first) == count:
        return first
    samples = list(filter(None, map(evaluate, scattered(_SAMPLES_A_START * count, len(own)))))
    if not first and not samples:
        more = np.vstack([0 * own, 0 * own + 1, scattered(_MOST_SAMPLES, len(own))])
        return list(islice(filter(None, map(evaluate, more)), count))
    samples.sort(key=lambda trial: trial.rank)
    points = np.array([trial.x for trial in samples])
    beaten = [
        np.argsort(np.linalg.norm(points - x, axis=1))[:3].min() < i for i, x in enumerate(points)
    ]
    return (first + [samples[i] for i in np.argsort(beaten, kind="stable")])[:count]


def _adam(evaluate: Evaluate, starts: list[Trial], draw: Callable[[], np.ndarray]) -> np.ndarray:
    """Each start after some steps on fresh minibatches. A step without an answer is taken back."""
    begin, update = _optimizer()
    x = safe = np.array([trial.x for trial in starts])
    scales = [np.linalg.norm(trial.gradient) or 1.0 for trial in starts]
    state = begin(x)
    for _ in range(_ADAM_STEPS):
        rows = draw()
        trials = [evaluate(point, rows) for point in x]
        answered = np.array([[trial is not None] for trial in trials])
        pulls = [_pull(t, s) if t else 0 * x[0] for t, s in zip(trials, scales, strict=True)]
        steps, state = update(np.array(pulls), state)
        safe = np.where(answered, x, safe)
        x = np.where(answered, np.clip(x + np.asarray(steps), 0, 1), (x + safe) / 2)
    return safe


@cache
def _optimizer() -> tuple[Any, Any]:
    import optax

    adam = optax.adam(optax.cosine_decay_schedule(0.08, _ADAM_STEPS), b1=0.7, b2=0.9)
    return jax.jit(adam.init), jax.jit(adam.update)


def _pull(trial: Trial, scale: Any) -> np.ndarray:
    """The gradient, with a penalty on the squared distance to each limit that is missed."""
    missed = np.minimum(trial.slack, 0) / (np.sum(trial.slack_gradient**2, axis=1) + 1e-12)
    return trial.gradient / scale + _PENALTY * missed @ trial.slack_gradient


def _apart(trials: list[Trial]) -> Iterator[Trial]:
    for i, trial in enumerate(trials):
        if all(abs(trial.x - better.x).max() > 0.05 for better in trials[:i]):
            yield trial
