"""The choice of a device. torch is told that it has GPUs, and then really fails to use them."""

import subprocess
import sys

import pytest
import torch

from casa_hyperairi.engine.priors.learned import device
from casa_hyperairi.engine.priors.learned.device import choose_device
from casa_hyperairi.errors import ParameterError


@pytest.fixture
def three_gpus(monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("This host has a real GPU.")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)


def test_auto_falls_back_from_gpus_that_do_not_work(three_gpus, caplog):
    assert choose_device("auto") == torch.device("cpu")
    assert "cuda:2 cannot run a convolution" in caplog.text


@pytest.mark.parametrize("name", ["cuda", "cuda:1"])
def test_a_named_gpu_that_does_not_work_is_an_error(three_gpus, name):
    with pytest.raises(ParameterError, match=r"cuda:1 cannot run .* Use device='cpu'"):
        choose_device(name)


def test_the_trial_passes_on_a_device_that_works():
    assert device._fault(torch.device("cpu")) is None


def test_processes_take_the_gpus_in_turn(three_gpus, monkeypatch):
    monkeypatch.setattr(device, "_fault", lambda gpu: None)
    for name in ("auto", "cuda"):
        assert [choose_device(name, turn).index for turn in range(4)] == [0, 1, 2, 0]
    assert choose_device("cuda:1", 2).index == 1
    monkeypatch.setattr(device, "_fault", lambda gpu: "too old" if gpu.index == 0 else None)
    assert choose_device("auto").index == 1


PRECISIONS = """
import torch
from casa_hyperairi.engine.priors.learned.device import torch_settings
cudnn = torch.backends.cudnn

for allowed in (True, False):
    cudnn.allow_tf32 = allowed
    with torch_settings(1):
        assert cudnn.conv.fp32_precision == "ieee"
    assert cudnn.allow_tf32 == allowed

torch.backends.fp32_precision = "tf32"
with torch_settings(1):
    assert cudnn.conv.fp32_precision == "ieee"
assert cudnn.conv.fp32_precision == "tf32"
torch.backends.fp32_precision = "ieee"
assert cudnn.conv.fp32_precision == "ieee"

cudnn.conv.fp32_precision = "tf32"
with torch_settings(1):
    assert cudnn.conv.fp32_precision == "ieee"
assert cudnn.conv.fp32_precision == "tf32"
"""


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="This torch has one API.")
def test_precision_is_put_back_whichever_api_set_it():
    subprocess.run([sys.executable, "-c", PRECISIONS], check=True)
