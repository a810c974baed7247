"""The built-in networks in their own kernels, against the torch modules that training runs."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from casa_hyperairi.engine.priors.learned import device
from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN, BuiltInDenoiser
from casa_hyperairi.engine.priors.learned.cpu import kernels, layers
from casa_hyperairi.engine.priors.learned.cpu.layers import Layer, Threads
from casa_hyperairi.engine.priors.learned.cpu.vector_code import LANES, compiled
from casa_hyperairi.engine.priors.learned.denoiser import Hints, Sampling
from casa_hyperairi.engine.priors.learned.inputs import Side
from casa_hyperairi.engine.priors.learned.shelf import ShelfDenoiser, load_shelf
from casa_hyperairi.engine.priors.settings import PriorSettings


def noisy_sky(seed, shape=(75, 52)):
    x, y = np.indices(shape)
    sky = 300 * np.exp(-((x - 30) ** 2 + (y - 20) ** 2) / 40) - 20 * np.exp(-((x - 60) ** 2) / 9)
    return (sky + np.random.default_rng(seed).standard_normal(shape)).astype(np.float32)


def hints_for(shape=(75, 52), **changes):
    sides = Side(noisy_sky(1, shape), 0.9, 1.2), Side(noisy_sky(2, shape), 1.1, 0.8)
    return Hints(sides, sampling=Sampling(6.0, 300.0, 50.0), shared_noise=0.6, **changes)


@pytest.mark.parametrize(("name", "channels"), [("hyperairi", 3), ("airi", 1), ("signed", 1)])
@pytest.mark.parametrize(("symmetry", "headroom"), [(0, 1.0), (5, 30.0)])
def test_it_gives_what_torch_gives(name, channels, symmetry, headroom, monkeypatch):
    monkeypatch.setattr(device, "has_fast_bfloat16", lambda _: False)
    shelf = load_shelf(BUILT_IN / f"{name}.safetensors", channels)
    image, hints = noisy_sky(0), hints_for(symmetry=symmetry, headroom=headroom)
    expected = ShelfDenoiser(shelf, PriorSettings(device="cpu"))(image, 1.5, hints)
    assert abs(expected - image).max() > 1
    np.testing.assert_allclose(BuiltInDenoiser(name)(image, 1.5, hints), expected, atol=2e-3)


@pytest.fixture(scope="class", params=[1, 2], ids=["avx2", "avx512"])
def abreast(request):
    """The kernels of either kind of processor, both of which any can run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "ABREAST", request.param)
        for module in (kernels, layers):
            patch.setattr(module, "BLOCK", request.param * LANES)
        patch.setattr(layers, "compiled", cache(compiled.__wrapped__))
        yield


@pytest.mark.usefixtures("abreast")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    kind=st.sampled_from([(3, 1, 16), (3, 1, 48), (1, 1, 32), (2, 2, 3), (6, 2, 1)]),
    outputs=st.sampled_from([4, 32, 48, 64]),
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    rectified=st.booleans(),
    adds=st.booleans(),
)
def test_a_layer_is_torchs_at_any_size_and_writes_nothing_beyond(
    kind, outputs, shape, rectified, adds
):
    (side, stride, inputs), rng = kind, np.random.default_rng(0)
    weight, bias = (rng.standard_normal(s, "f") for s in [(outputs, inputs, side, side), outputs])
    features = rng.standard_normal((inputs, *np.add(shape, 0 if side == 3 else side - 1)), "f").T
    tensors = map(torch.from_numpy, (features.transpose(2, 0, 1), weight, bias))
    expected = torch.conv2d(*tensors, stride, int(side == 3)).numpy().transpose(1, 2, 0)
    around = np.ones((3, *expected.shape[:2], max(outputs, 16)), "f")
    found = Layer(weight, bias, stride)(
        Threads(1), features, rectified, around[1] if adds else None
    )
    expected = expected.clip(0 if rectified else None) + adds
    np.testing.assert_allclose(found[..., :outputs], expected, atol=2e-3)
    assert (around[::2] == 1).all()


@pytest.mark.parametrize("shape", [(8, 16), (75, 52), (300, 260)])
def test_threads_do_not_change_a_bit(shape):
    one, three = (
        BuiltInDenoiser("hyperairi", threads)(noisy_sky(0, shape), 1.0, hints_for(shape))
        for threads in (1, 3)
    )
    np.testing.assert_array_equal(one, three)


def test_a_run_on_the_cpu_needs_no_torch():
    code = """
import sys
import numpy as np
from casa_hyperairi.engine import reconstruct
rng = np.random.default_rng(0)
data = 1 + rng.standard_normal((3000, 1)) + 1j * rng.standard_normal((3000, 1))
result = reconstruct(uvw=rng.normal(0, 2000, (3000, 3)), frequencies=[1e9], visibilities=data,
                     imsize=32, cell=1e-5, device="cpu")
print(round(float(result.model.sum())), "torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1", "False"]
