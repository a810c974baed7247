"""Training: its skies, its Jacobian, and runs that are broken off."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

from casa_hyperairi.command import main
from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN
from casa_hyperairi.engine.priors.learned.network_file import load_network, new_network
from casa_hyperairi.engine.priors.learned.networks import CONTEXT_SIZE
from casa_hyperairi.engine.priors.learned.shelf import load_shelf
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.training import skies
from casa_hyperairi.training.disks import disk_scene
from casa_hyperairi.training.episodes import error
from casa_hyperairi.training.paper_loss import NetworkInput, apply, jacobian_norm, random_patches
from casa_hyperairi.training.plan import TrainingPlan
from casa_hyperairi.training.problems import SIZE, RandomProblems, convolve
from casa_hyperairi.training.recipe import RECIPE, train_built_in
from casa_hyperairi.training.skies import random_sky, random_spectrum
from casa_hyperairi.training.trainer import Trainer


def weights(path):
    return torch.cat([weight.flatten() for weight in load_network(path).parameters()])


def test_skies_run_from_empty_to_full_and_spectra_both_ways():
    rng = np.random.default_rng(0)
    skies = np.array([random_sky(rng, 48) for _ in range(150)])
    lit = (skies > 1e-3).mean(axis=(1, 2))
    assert skies.min() >= 0
    assert (lit == 0).any() and ((lit > 0) & (lit < 0.02)).any() and (lit > 0.9).any()
    alphas = [random_spectrum(rng, sky)[0].mean() for sky in skies]
    assert min(alphas) < -2 and max(alphas) > 3


def test_the_noise_of_a_training_problem_is_the_heuristic_one():
    """On the best measured mode, a step of 1 / L must carry noise of about 1."""
    problems, rng = RandomProblems(0, planes=1), np.random.default_rng(0)
    powers = []
    for _ in range(30):
        problem = problems.draw(rng)
        noise = problem["dirty"] - convolve(problem["truth"], problem["transfer"])
        powers.append(float(torch.fft.rfft2(noise).abs().max()) / SIZE)
    assert 1 < np.median(powers) < 2.5


def test_a_resumed_run_equals_an_unbroken_one_through_every_stage(tmp_path):
    plan = TrainingPlan(l1_steps=1, iteration_steps=2, jacobian_steps=1, batch=1, seed=3, pool=3)
    whole, broken = tmp_path / "whole.safetensors", tmp_path / "broken.safetensors"
    Trainer(plan, whole).train()
    Trainer(plan, broken).train(until=2)
    assert not torch.equal(weights(whole), weights(broken))
    Trainer(plan, broken).train()
    assert torch.equal(weights(whole), weights(broken))
    with pytest.raises(ParameterError, match="another seed"):
        Trainer(TrainingPlan(**vars(plan) | {"seed": 4}), broken)


def test_training_lowers_the_held_out_loss(tmp_path):
    trainer = Trainer(TrainingPlan(channels=1, l1_steps=40, batch=4), tmp_path / "net.safetensors")
    batch, truth = random_patches(np.random.default_rng(99), trainer.network, 16)
    before = (apply(trainer.network, batch) - truth).abs().mean()
    trainer.train()
    assert (apply(trainer.network, batch) - truth).abs().mean() < 0.9 * before


def test_the_command_trains_the_papers_network(tmp_path, capsys):
    path = tmp_path / "dncnn.safetensors"
    options = "--architecture dncnn --sigma 3.2e-4 --l1-steps 1 --jacobian-steps 1 --batch 1"
    assert main(["train", str(path), *options.split()]) == 0
    network = load_shelf(path, 3).networks[0]
    assert network.sigma == 3.2e-4
    assert sum(weight.ndim == 4 for weight in network.parameters()) == 20
    assert network.body.out_conv.weight.any()
    assert "Step 2 of 2 (jacobian)" in capsys.readouterr().err


def test_a_single_channel_network_seeds_a_wider_one_and_nothing_is_overwritten(tmp_path):
    seed = BUILT_IN / "airi.safetensors"
    wide = Trainer(TrainingPlan(), tmp_path / "wide.safetensors", seed).network
    batch, _ = random_patches(np.random.default_rng(0), wide, 2)
    narrow = apply(load_network(seed), batch, batch.inputs[:, :1])
    torch.testing.assert_close(apply(wide, batch), narrow, atol=1e-3, rtol=1e-5)
    (tmp_path / "mine.safetensors").write_text("mine")
    with pytest.raises(ParameterError, match="exists"):
        Trainer(TrainingPlan(), tmp_path / "mine.safetensors")


def test_the_power_method_finds_the_norm_of_the_full_jacobian():
    network = load_shelf(None, 1).networks[0]
    generator = torch.Generator().manual_seed(0)
    batch = NetworkInput(
        5 + torch.randn(1, 1, 8, 16, generator=generator), torch.zeros(1, CONTEXT_SIZE)
    )
    full = torch.autograd.functional.jacobian(
        lambda x: 2 * apply(network, batch, x) - x, batch.inputs
    )
    expected = torch.linalg.matrix_norm(full.reshape(128, 128), 2)
    found = jacobian_norm(network, batch, generator, 500, 1e-6)
    assert float(found) == pytest.approx(float(expected), rel=5e-3)


def test_the_papers_untrained_window_is_measured_through_its_mean():
    network = new_network("dncnn", 3, 1e-4)
    batch = NetworkInput(torch.full((1, 4, 4, 4), 9.0), torch.zeros(1, CONTEXT_SIZE))
    norm = jacobian_norm(network, batch, torch.Generator().manual_seed(0), 3)
    assert float(norm) == pytest.approx(np.linalg.norm([2 / 3, -1 / 3, 2 / 3]))


def test_a_range_of_peaks_trains_one_rung_of_a_shelf():
    problems, rng = RandomProblems(0, planes=1, peaks=(1e4, 2e4)), np.random.default_rng(0)
    peaks = np.array([float(problems.draw(rng)["truth"].max()) for _ in range(12)])
    assert 7e3 < np.median(peaks) < 3e4
    assert peaks.max() < 3.1e4
    with pytest.raises(ParameterError, match="--most-peak"):
        TrainingPlan(least_peak=500, most_peak=100)


def test_the_data_of_a_point_between_pixels_are_those_of_its_true_place():
    held, seen = skies.point(64, 30.5, 27.3)
    waves = np.exp(-2j * np.pi * np.outer([0.3, -0.2], np.arange(64)))
    true = np.exp(-2j * np.pi * (0.3 * 30.5 - 0.2 * 27.3))
    assert waves[0] @ seen @ waves[1] == pytest.approx(true, abs=0.03)
    assert abs(waves[0] @ held @ waves[1]) < 0.6
    assert held.min() >= 0 and held.sum() == pytest.approx(1)


def test_a_finer_sky_keeps_its_flux_place_and_width_on_the_pixels():
    def gaussian(x):
        return np.exp(-((x[:, None] - 15.3) ** 2 + (x - 17.6) ** 2) / 3)

    expected = 4 * gaussian(np.arange(32))
    held, seen = skies.binned(gaussian(np.arange(64) / 2 - 0.25))
    np.testing.assert_allclose(seen, expected, atol=0.005)
    np.testing.assert_allclose(held, expected, atol=0.04)


def test_a_stored_run_of_format_1_goes_on(tmp_path):
    """Format 1 has three conditioning inputs, and its problems lack the other two."""
    plan = TrainingPlan(channels=1, l1_steps=0, iteration_steps=2, batch=1, pool=2)
    path = tmp_path / "a.st"
    first = Trainer(plan, path)
    first.train(until=1)
    with safe_open(tmp_path / "a.st.resume", "pt") as stored:
        header = json.loads(stored.metadata()["training"]) | {"format": 1}
        names = set(stored.keys()) - {"pool/norm", "pool/sidelobes"}
        tensors = {name: stored.get_tensor(name) for name in names}
    del header["recipe"]["unrolled"]
    old = {
        k: v[:, :3].contiguous() if v.shape == (32, CONTEXT_SIZE) else v for k, v in tensors.items()
    }
    save_file(old, tmp_path / "a.st.resume", {"training": json.dumps(header)})
    resumed = Trainer(plan, path)
    assert torch.equal(resumed.network.head.weight, first.network.head.weight)
    resumed.train()
    assert resumed.step == 2
    assert not torch.equal(resumed.network.head.weight, first.network.head.weight)


@pytest.mark.parametrize("architecture", ["convex", "signed"])
def test_the_command_trains_the_other_networks_inside_the_iteration(tmp_path, architecture):
    path = tmp_path / "net.safetensors"
    options = "--channels 1 --l1-steps 1 --iteration-steps 1 --unrolled 2 --batch 1 --pool 2"
    assert main(["train", str(path), *options.split(), "--architecture", architecture]) == 0
    torch.manual_seed(0)
    untrained = torch.cat([w.flatten() for w in new_network(architecture, 1, 0).parameters()])
    assert load_network(path).architecture == architecture
    assert 0 < (weights(path) - untrained).abs().max() < 0.1


def test_disks_have_sharp_edges_and_both_forms_hold_one_flux():
    rng, flat = np.random.default_rng(0), 0
    for _ in range(30):
        scene = disk_scene(rng, SIZE, 100.0, 4.0)
        assert scene.min() > -0.2 * scene.max() > -1e4
        assert scene[0].sum() == pytest.approx(scene[1].sum(), rel=0.05)
        lit = scene[1][scene[1] > 0.2 * scene[1].max()]
        flat += np.median(lit) > 0.8 * lit.max()
    assert 2 < flat < 20


def test_one_recipe_makes_the_three_networks_and_the_shipped_ones_followed_it(tmp_path):
    short = {"iteration_steps": 1, "batch": 1, "pool": 1}
    train_built_in(tmp_path, {k: [replace(p, **short) for p in v] for k, v in RECIPE.items()})
    for name, (*_, last) in RECIPE.items():
        made, shipped = (folder / f"{name}.safetensors" for folder in (tmp_path, BUILT_IN))
        assert weights(made).shape == weights(shipped).shape
        with safe_open(shipped, "pt") as stored:
            (header,) = map(json.loads, stored.metadata().values())
        followed = asdict(TrainingPlan()) | header["provenance"]
        assert followed.items() >= (asdict(last) | {"step": last.steps}).items()


def test_thrift_makes_broad_flux_in_excess_cost_more_than_a_shortfall():
    one = torch.ones(1, 1, 1, 1)
    state = {"truth": torch.ones(1, 1, SIZE, SIZE), "headroom": one, "beam": 4 * one}

    def cost(offset):
        shifted = state | {"model": state["truth"] + offset}
        return float(error(shifted, thrift=1.0) - error(shifted))

    assert cost(-0.1) == pytest.approx(cost(0.0))
    assert cost(0.1) > cost(0.0) + 1
