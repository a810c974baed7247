"""`casa-hyperairi train`."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

from casa_hyperairi.errors import ParameterError
from casa_hyperairi.training.plan import TrainingPlan


def main(argv: list[str]) -> int:
    """Train a denoiser. Run again after an interruption, the same command goes on."""
    options = _parser().parse_args(argv)
    if options.built_in:
        return _train_built_in(options)
    if options.learning_rate is None:
        options.learning_rate = (
            1e-4 if options.architecture == "dncnn" else TrainingPlan.learning_rate
        )
    plan = TrainingPlan(
        **{field.name: getattr(options, field.name) for field in fields(TrainingPlan)}
    )
    if options.output.suffix != ".safetensors" or not options.output.parent.is_dir():
        raise ParameterError(
            f"{options.output} must be a .safetensors file in a folder that exists."
        )
    with _training(options.nthreads):
        from casa_hyperairi.training.trainer import Trainer

        Trainer(plan, options.output, options.initial).train()
    print(f"Trained {options.output}. Use it with shelf={str(options.output)!r}.")
    return 0


def _train_built_in(options: argparse.Namespace) -> int:
    plain = _parser().parse_args(["--built-in", "--nthreads", str(options.nthreads), "."])
    if vars(options) | {"output": plain.output} != vars(plain):
        raise ParameterError("--built-in has its own recipe. Give no other option but --nthreads.")
    if options.output.is_file() or not options.output.parent.is_dir():
        raise ParameterError(f"{options.output} must be a folder, in a folder that exists.")
    with _training(options.nthreads):
        from casa_hyperairi.training.recipe import train_built_in

        options.output.mkdir(exist_ok=True)
        train_built_in(options.output)
    print(f"Trained the default networks in {options.output}.")
    return 0


@contextmanager
def _training(nthreads: int) -> Iterator[None]:
    """Set torch up, and show the trainer's progress."""
    import torch

    from casa_hyperairi.engine.priors.learned.device import torch_settings
    from casa_hyperairi.training.trainer import log

    if not hasattr(torch.optim, "Muon"):
        raise ParameterError("Training needs torch 2.9 or later: pip install --upgrade torch")
    handler = logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with torch_settings(nthreads or torch.get_num_threads()):
            yield
    finally:
        log.removeHandler(handler)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi train",
        description=main.__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add, default = parser.add_argument, TrainingPlan()
    add("output", type=Path, help="the .safetensors file to write, or the folder for --built-in")
    add("--built-in", action="store_true", help="make the three default networks, by their recipe")
    architectures = ["compact", "signed", "convex", "dncnn"]
    add("--architecture", choices=architectures, default=default.architecture, help="network")
    add("--channels", type=int, choices=[1, 3], default=3, help="3 for HyperAIRI, 1 for AIRI")
    add("--sigma", type=float, default=default.sigma, help="the DnCNN's noise, for a peak of 1")
    add("--l1-steps", type=int, default=default.l1_steps, help="steps of L1 loss on white noise")
    add("--iteration-steps", type=int, default=0, help="then steps inside the iteration")
    add("--unrolled", type=int, default=default.unrolled, help="iterations in each such step")
    add("--pool", type=int, default=default.pool, help="problems under way in those steps")
    add("--degree", type=int, default=default.degree, help="Chebyshev steps in that iteration")
    add("--least-peak", type=float, default=default.least_peak, help="of its skies, over the noise")
    add("--most-peak", type=float, default=default.most_peak, help="of its skies, over the noise")
    add("--jacobian-steps", type=int, default=0, help="then steps with the Jacobian regulariser")
    add("--kappa", type=float, default=default.kappa, help="weight of the Jacobian regulariser")
    add("--caution", type=float, default=default.caution, help="weight of flux on empty sky")
    add("--thrift", type=float, default=default.thrift, help="weight of excess broad flux")
    add("--batch", type=int, default=default.batch, help="patches in a step")
    add("--learning-rate", type=float, help="if not given, 1e-4 for dncnn and 2e-3 for the others")
    add("--initial", type=Path, help="a network to start from")
    add("--seed", type=int, default=default.seed, help="seed of the weights and the data")
    add("--nthreads", type=int, default=0, help="threads; 0 is all")
    return parser
