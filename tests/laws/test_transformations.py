"""Every market under `jit`, `vmap`, `grad` and `sweep`, against a plain loop of solves."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import diffmarket as dm
from diffmarket.analysis.sweeps import rows
from diffmarket.engine.parameters import output_entry
from diffmarket.solvers.xla import device

GOOD, BAD = [0, 2, 3], 1
# So many copies of the values make a batch long enough for every part of the batch path.
COPIES = 10

pytestmark = pytest.mark.slow


def values_of(specimen):
    low, high = specimen.span
    values = low + (high - low) * np.array([0.21, 0.0, 0.47, 0.83])
    values[BAD] = specimen.bad
    return values


def output_at(specimen, market, value, verify=False):
    result = dm.solve(market.replace({specimen.parameter: value}), verify=verify)
    name, entry = output_entry(market, specimen.output)
    return result.outputs[name][entry], result.status


@pytest.fixture(scope="session")
def loop(specimen, market):
    """Outputs from one solve at a time, and their derivatives by five-point differences."""
    step = 2e-3 * (specimen.span[1] - specimen.span[0])
    near = values_of(specimen)[GOOD, None] + step * np.arange(-2, 3)
    outputs = np.array([[output_at(specimen, market, x)[0] for x in row] for row in near])
    return SimpleNamespace(
        value=outputs[:, 2],
        first=outputs @ [1, -8, 0, 8, -1] / (12 * step),
        second=outputs @ [-1, 16, -30, 16, -1] / (12 * step**2),
        noise=1e-11 * abs(outputs).max() / step**2,
    )


@pytest.fixture(scope="session")
def batch(specimen, market):
    """One compilation gives values and all derivatives, on two devices, around a bad element."""

    def total(shift, values):
        outputs, status = jax.vmap(lambda x: output_at(specimen, market, x + shift))(values)
        return jnp.where(status.answered, outputs, 0.0).sum(), (outputs, status)

    @jax.jit
    def everything(values):
        gradients = jax.grad(total, (0, 1), has_aux=True)
        primal, tangent = jax.jvp(lambda x: gradients(0.0, x), (values,), (jnp.ones_like(values),))
        (shared, reverse), (value, status) = primal
        (_, second), (forward, _) = tangent
        first = {"shared": shared, "reverse": reverse, "forward": forward}
        return {"value": value, "status": status, "second": second, **first}

    sharding = NamedSharding(Mesh(jax.devices("cpu")[:2], ["batch"]), PartitionSpec("batch"))
    return SimpleNamespace(
        **everything(jax.device_put(np.tile(values_of(specimen), COPIES), sharding))
    )


def test_a_batch_equals_a_loop(specimen, batch, loop):
    assert [str(batch.status[i]) for i in GOOD] == ["unverified"] * 3
    for copy in np.array(batch.value).reshape(COPIES, -1):
        np.testing.assert_allclose(copy[GOOD], loop.value, rtol=specimen.rtol)


def test_a_batch_is_sharded_over_the_devices(batch):
    assert len(batch.value.sharding.device_set) == 2


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_first_derivatives_match_differences(batch, loop, mode):
    assert abs(loop.first).min() > 0
    np.testing.assert_allclose(np.array(vars(batch)[mode])[GOOD], loop.first, rtol=1e-6)


def test_second_derivatives_match_differences(batch, loop):
    assert abs(loop.second).max() > loop.noise
    np.testing.assert_allclose(np.array(batch.second)[GOOD], loop.second, 1e-4, loop.noise / 100)


def test_a_bad_element_has_no_number_and_harms_no_gradient(batch, loop):
    assert not batch.status.answered[BAD]
    assert np.isnan(batch.value[BAD])
    assert [batch.forward[BAD], batch.reverse[BAD], batch.second[BAD]] == [0, 0, 0]
    np.testing.assert_allclose(
        batch.shared / COPIES, loop.first.sum(), 1e-6, 1e-6 * abs(loop.first).max()
    )


def test_a_sweep_equals_a_loop_and_new_numbers_compile_nothing(
    specimen, market, result, loop, compilations
):
    name, entry = output_entry(market, specimen.output)
    values, options = values_of(specimen), {"outputs": [name], "wrt": [specimen.parameter]}
    swept = dm.sweep(market, {specimen.parameter: values}, **options)
    assert [swept.status.values[i] for i in GOOD] == ["solved"] * 3
    assert swept.status.values[BAD] != "solved"
    value = swept[name].values[(slice(None), *entry)]
    first = swept[f"d_{name}_d_{specimen.parameter}"].values[(slice(None), *entry)]
    np.testing.assert_allclose(value[GOOD], loop.value, rtol=specimen.rtol)
    np.testing.assert_allclose(first[GOOD], loop.first, rtol=1e-6)
    assert np.isnan([value[BAD], first[BAD]]).all()
    assert not swept.kink.any()

    other = specimen.rescaled(market, 1.0, 1.0).replace({specimen.parameter: values[-1]})
    compilations.clear()
    assert dm.solve(other).status == "solved"
    again = dm.sweep(other, {specimen.parameter: values[[3, 2, 0, 2, 1]]}, **options)
    assert (again.status == "solved").sum() == 4
    assert compilations == []


@pytest.mark.one_by_one
def test_a_small_sweep_reuses_what_solve_compiled(specimen, market, result, loop, compilations):
    name, entry = output_entry(market, specimen.output)
    swept = dm.sweep(market, {specimen.parameter: values_of(specimen)})
    assert [swept.status.values[i] for i in GOOD] == ["solved"] * 3
    value = swept[name].values[(slice(None), *entry)]
    np.testing.assert_allclose(value[GOOD], loop.value, rtol=specimen.rtol)
    assert np.isnan(value[BAD])
    assert not {"jit(_find)", "jit(_warm)", "jit(_cold)", "jit(settle_batch)"} & {*compilations}


def test_the_batched_solve_and_its_gradient_lower_for_cuda(specimen, market):
    gradient = jax.value_and_grad(lambda x: output_at(specimen, market, x, True), has_aux=True)

    def batched(values):
        (value, status), first = jax.vmap(gradient)(values)
        return value, status.code, first

    exported = jax.export.export(jax.jit(batched), platforms=["cuda"])(
        np.tile(values_of(specimen), COPIES)
    )
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_what_a_sweep_runs_on_a_gpu_lowers_for_cuda(specimen, market, monkeypatch):
    """The sweep is stopped where it would start to solve, and the rest is lowered in its place."""

    def stop(*arguments):
        raise InterruptedError(arguments)

    monkeypatch.setattr(device, "is_cpu", lambda: False)
    monkeypatch.setattr(rows, "_compiled", stop)
    with pytest.raises(InterruptedError) as stopped:
        dm.sweep(market, {specimen.parameter: values_of(specimen)}, wrt=[specimen.parameter])
    batch, storage, request, wrt, row = stopped.value.args[0]

    def whole(market, swept):
        return rows.solve_on_device(
            batch._replace(market=market, swept=swept), storage, request, wrt, row
        )

    exported = jax.export.export(jax.jit(whole), platforms=["cuda"])(batch.market, batch.swept)
    assert "callback" not in exported.mlir_module()
    on_a_cpu = batch.batching.lanes
    assert storage.lanes == on_a_cpu == 1 or storage.lanes > on_a_cpu


AS_USERS_RUN_IT = """
import json, sys
import jax, numpy as np
import diffmarket as dm
from tests.laws.conftest import SPECIMENS
from tests.laws.test_transformations import COPIES, output_at, output_entry, values_of

assert not jax.config.values["jax_disable_most_optimizations"]
(specimen,) = (specimen for specimen in SPECIMENS if specimen.name == sys.argv[1])
market, values = specimen.build(), np.tile(values_of(specimen), COPIES)
name, entry = output_entry(market, specimen.output)
swept = dm.sweep(market, {specimen.parameter: values}, outputs=[name], wrt=[specimen.parameter])
found = [swept[key].values[:, *entry] for key in (name, f"d_{name}_d_{specimen.parameter}")]
if not specimen.slow:
    both = jax.value_and_grad(lambda x: output_at(specimen, market, x)[0])
    found += jax.jit(jax.vmap(both))(values)
print(json.dumps(np.array(found)[:, -4:].tolist()))
"""


def test_the_answers_hold_with_xlas_optimiser_on(specimen, loop):
    """The rest of the suite turns it off, to compile sooner."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command, root = (
        [sys.executable, "-c", AS_USERS_RUN_IT, specimen.name],
        Path(__file__).parents[2],
    )
    printed = subprocess.run(command, env=environment, cwd=root, stdout=subprocess.PIPE, check=True)
    for value, first in np.reshape(json.loads(printed.stdout), (-1, 2, 4)):
        np.testing.assert_allclose(value[GOOD], loop.value, rtol=specimen.rtol)
        np.testing.assert_allclose(first[GOOD], loop.first, rtol=1e-6)
        assert np.isnan(value[BAD])
