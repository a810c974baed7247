"""Users' shelves, and the authors' published layout against onnxruntime."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper
from safetensors.torch import save_file
from toy_band import SHAPE, toy_band

from casa_hyperairi.engine.priors.build import build_prior, check_prior
from casa_hyperairi.engine.priors.learned.denoiser import Sampling
from casa_hyperairi.engine.priors.learned.network_file import (
    HEADER,
    load_network,
    new_network,
    save_network,
)
from casa_hyperairi.engine.priors.learned.shelf import load_shelf, run_network
from casa_hyperairi.engine.priors.learned.shelf_file import read_shelf_list
from casa_hyperairi.engine.priors.prior import PriorContext
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.errors import DataError, ParameterError


def export(path, channels, seed=0, depth=20, width=64, activation="LeakyRelu"):
    """Write a DnCNN with the published names, for inputs of exactly SHAPE."""
    rng = np.random.default_rng(seed)
    layers = ["in_conv", *(f"conv_list.{k}" for k in range(depth - 2)), "out_conv"]
    widths = [channels, *[width] * (depth - 1), 1]
    nodes, weights, value = [], [], "input"
    for name, before, after in zip(layers, widths[:-1], widths[1:], strict=True):
        kernel = rng.normal(0, (2 / 9 / before) ** 0.5, (after, before, 3, 3))
        for part, array in (("weight", kernel), ("bias", rng.normal(0, 1e-3, after))):
            weights.append(numpy_helper.from_array(np.float32(array), f"{name}.{part}"))
        inputs = [value, f"{name}.weight", f"{name}.bias"]
        nodes.append(helper.make_node("Conv", inputs, [value := name], pads=[1] * 4))
        if name != "out_conv":
            nodes.append(helper.make_node(activation, [name], [value := f"{name}+"], alpha=0.01))
    if channels == 1:
        nodes.append(helper.make_node("Add", [value, "input"], ["sum"]))
        nodes.append(helper.make_node("Relu", ["sum"], [value := "image"]))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, count, *SHAPE])]
        for name, count in (("input", channels), (value, 1))
    ]
    graph = helper.make_graph(nodes, "dncnn", *ends, weights)
    onnx.save(
        helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)]), path
    )
    return path


def oracle(path, images):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {"input": np.float32(images)[None]})[0][0, 0]


@pytest.fixture
def unturned(monkeypatch):
    monkeypatch.setattr(
        "casa_hyperairi.engine.priors.learned.shelf.run_network",
        lambda *given: run_network(*given[:4], 0, given[5]),
    )


@pytest.mark.parametrize(("deconvolver", "channels"), [("hyperairi", 3), ("airi", 1)])
def test_published_files_give_the_papers_formula(tmp_path, unturned, deconvolver, channels):
    """The peak moves between two calls, so that each network of the shelf is selected once."""
    files = {
        sigma: export(tmp_path / f"{sigma}.onnx", channels, k)
        for k, sigma in enumerate((1e-4, 1e-2))
    }
    (tmp_path / "shelf.csv").write_text("".join(f"{s},{f.name}\n" for s, f in files.items()))
    band = toy_band((0, 1, 3))
    settings = PriorSettings(deconvolver, False, -0.8, True, tmp_path / "shelf.csv")
    prior, noisy = build_prior(band, settings), np.array([plane.dirty for plane in band.planes])
    for sigma, dynamic_range in ((1e-2, 50), (1e-4, 500)):
        model = np.float32(band.zeros() + dynamic_range * band.noise[:, None, None])
        denoised = prior(noisy.copy(), PriorContext(1, band.noise, model, annealing=False))
        for k, window in enumerate([[0, 0, 1], [0, 1, 2], [1, 2, 2]]):
            rho, ratios = band.noise[k] / sigma, band.frequencies[k] / band.frequencies[window]
            expected = rho * oracle(files[sigma], noisy[window if channels == 3 else [k]] / rho)
            if channels == 3:
                expected += np.mean(noisy[window] * ratios[:, None, None] ** -0.8, axis=0)
            assert expected.max() > 0
            np.testing.assert_allclose(denoised[k], expected, atol=1e-4)


def test_a_file_of_fixed_size_runs_at_any_size_and_in_facets(tmp_path):
    network = load_network(export(tmp_path / "a.onnx", 1, depth=5, width=8), 1e-2)
    inputs = np.random.default_rng(0).normal(0, 5, (1, 61, 47)).astype(np.float32)
    whole = run_network(network, inputs, 1.0, Sampling())
    np.testing.assert_allclose(
        run_network(network, inputs, 1.0, Sampling(), 0, 16), whole, atol=1e-4
    )
    assert whole.any()


def test_a_shelf_of_our_own_networks_selects_by_dynamic_range(tmp_path):
    for name, sigma in (("deep", 1e-5), ("shallow", 1e-3)):
        save_network(new_network("dncnn", 1, sigma), tmp_path / f"{name}.safetensors", {})
    (tmp_path / "shelf.csv").write_text("1e-3,shallow.safetensors\n1e-5,deep.safetensors\n")
    shelf = load_shelf(tmp_path, 1)
    chosen = [shelf.select(1.0, peak).sigma for peak in (10, 999, 1001, 1e7)]
    assert chosen == [1e-3, 1e-3, 1e-5, 1e-5]
    with pytest.raises(ParameterError, match="three-channel"):
        check_prior(PriorSettings(shelf=tmp_path))


@pytest.mark.parametrize(
    "content",
    [
        b"1e-4,a b.onnx\n0.001,c.onnx",
        b'\xef\xbb\xbfsigma,path\r\n\r\n1.00E-03, c.onnx ,\r\n"1e-4","a b.onnx"\r\n',
        "# two networks\n0,0001;a b.onnx\n0,001;.\\c.onnx\n".encode("utf-16"),
        b"0.0001\ta b.onnx\r0.001\tc.onnx\r",
    ],
)
def test_lists_as_spreadsheets_save_them(tmp_path, content):
    expected = [(1e-4, tmp_path / "a b.onnx"), (1e-3, tmp_path / "c.onnx")]
    for _, file in expected:
        file.touch()
    (tmp_path / "list.csv").write_bytes(content)
    assert read_shelf_list(tmp_path / "list.csv") == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "lists no network"),
        ("1e-4,absent.onnx", "does not exist"),
        ("l.0e-4,a.onnx", "line 1"),
        ("1e-4,a.onnx\n#VALUE!,a.onnx", "line 2"),
        ("1e-4,a.onnx\n-1,a.onnx", "line 2"),
        ("1e-4,a.onnx\n1e-4,list.csv", "second network"),
        ("1e-4,a.onnx", "not a whole ONNX file"),
        ("1e-4,list.csv", "not a network"),
    ],
)
def test_a_bad_list_names_its_fault(tmp_path, content, cause):
    (tmp_path / "a.onnx").write_bytes(b"version 1 of a pointer")
    (tmp_path / "list.csv").write_text(content)
    with pytest.raises(DataError, match=cause):
        load_shelf(tmp_path / "list.csv", 3)


def test_networks_that_cannot_be_trusted_are_refused(tmp_path):
    with pytest.raises(DataError, match="Elu"):
        load_network(export(tmp_path / "a.onnx", 3, depth=3, activation="Elu"), 1e-4)
    with pytest.raises(DataError, match="noise level"):
        load_shelf(tmp_path / "a.onnx", 3)
    save_file(
        {"w": torch.zeros(1)}, tmp_path / "b.safetensors", {HEADER: json.dumps({"format": 99})}
    )
    with pytest.raises(DataError, match="Upgrade"):
        load_shelf(tmp_path / "b.safetensors", 3)


def test_a_network_of_format_1_gives_what_it_did(tmp_path):
    """It was told three numbers, so what it is told besides must change nothing."""
    network = load_shelf(None, 1).networks[0]
    weights = dict(network.state_dict())
    weights["context.0.weight"] = weights["context.0.weight"][:, :3].contiguous()
    header = {"format": 1, "architecture": "compact", "channels": 1, "sigma": None}
    save_file(weights, tmp_path / "old.safetensors", {HEADER: json.dumps(header)})
    old = load_network(tmp_path / "old.safetensors")
    image = 3 * torch.rand(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    told, untold = torch.tensor([[[1, 0, 0.2, 0.7, 1.5]], [[1, 0, 0.2, 0, 0]]])
    torch.testing.assert_close(old(image, None, told), network(image, None, untold))
