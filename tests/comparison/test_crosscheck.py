"""The cross-check: what it hides, what it predicts, and how sure it says it is."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mosaic_ms import GEOMETRY, make_mosaic
from ms_factory import edit_column, file_contents, make_ms, read_column
from pages import Page
from polarised_ms import make_polarised_ms

from casa_hyperairi import DataError, ParameterError, compare, thyperairi
from casa_hyperairi.casa.clean import run_tclean
from casa_hyperairi.casa.ms.request import parse_request
from casa_hyperairi.casa.ms.selection import select
from casa_hyperairi.command import main
from casa_hyperairi.comparison.baselines import FOLDS, Baseline, Baselines
from casa_hyperairi.comparison.crosscheck import CrossCheck, verdict
from casa_hyperairi.comparison.misfit import HiddenData, layout_to_predict
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.task.call.entry import checked_parameters

PIXELS = {"imsize": 32, "cell": "2arcsec"}


def request_of(vis, **parameters):
    return parse_request(checked_parameters({"vis": vis, "imagename": "none"} | parameters))


def selected(vis, antenna):
    rows = np.concatenate(
        [part.rows for part in select(request_of(str(vis), antenna=antenna).selections[0], "I")]
    )
    return set(
        zip(*(read_column(vis, f"ANTENNA{end}")[rows].tolist() for end in (1, 2)), strict=True)
    )


def test_folds_divide_the_users_unflagged_baselines_though_names_are_other_numbers(tmp_path):
    vis = make_ms(tmp_path / "numbers.ms", times=3)
    edit_column(vis / "ANTENNA", "NAME", lambda _: [str(9 - n) for n in range(10)])
    edit_column(vis, "FLAG_ROW", lambda _: read_column(vis, "ANTENNA1") == 0)
    baselines = Baselines.of(request_of(str(vis), antenna="!0"))
    every = {(a, b) for a in range(1, 9) for b in range(a + 1, 9)}
    folds = [selected(vis, baselines.hidden(fold)[0]) for fold in range(FOLDS)]
    assert sorted(pair for fold in folds for pair in fold) == sorted(every)
    assert selected(vis, baselines.seen(0)[0]) == every - folds[0]


def test_a_baseline_is_hidden_in_every_measurement_set_that_has_it(small_ms, tmp_path):
    other = shutil.copytree(small_ms, tmp_path / "other.ms")
    edit_column(other / "ANTENNA", "POSITION", lambda positions: positions[:, ::-1])
    for end in (1, 2):
        edit_column(other, f"ANTENNA{end}", lambda numbers: 9 - numbers)
    baselines = Baselines.of(request_of([str(small_ms), str(other)]))
    first, second = map(selected, (small_ms, other), baselines.hidden())
    assert len(baselines.by_length) == 45
    assert second == {(9 - a, 9 - b) for a, b in first}


@pytest.mark.parametrize(
    "kind",
    [
        {"specmode": "mfs", "deconvolver": "mtmfs", "nterms": 2},
        {"specmode": "cubedata", "interpolation": "nearest", "stokes": "IQUV"},
        GEOMETRY | {"specmode": "cubedata", "interpolation": "nearest"},
    ],
    ids=["Taylor terms", "polarised cube", "mosaic"],
)
def test_the_misfit_is_that_of_tcleans_own_model_column(tmp_path, kind):
    vis, noise = tmp_path / "data.ms", 0.02
    if "gridder" in kind:
        make_mosaic(vis, noise=noise)
    else:
        (make_polarised_ms if "stokes" in kind else make_ms)(vis, noise=noise)
    name, parameters = str(tmp_path / "clean"), PIXELS | {"gridder": "standard"} | kind
    run_tclean(
        parameters | {"vis": str(vis), "imagename": name, "niter": 16, "savemodel": "modelcolumn"}
    )
    baselines = Baselines.of(request_of(str(vis), **parameters))
    layout = layout_to_predict(baselines)
    places = baselines.of_rows(vis, read_column(vis, "ANTENNA1"), read_column(vis, "ANTENNA2"))
    left = (read_column(vis, "DATA") - read_column(vis, "MODEL_DATA"))[..., places % FOLDS == 1]
    expected = {"I": left[0] + left[-1]}
    if "stokes" in kind:
        expected |= {"Q": left[1] + left[2], "U": left[1] - left[2], "V": left[0] - left[3]}
    for stokes, twice in expected.items():
        hidden = HiddenData(layout.for_stokes(stokes), baselines, 1, tmp_path, 1)
        squares, count = hidden.squares({name: False}).sum(axis=1)
        assert count == twice.size
        # The noise is measured, from a few hundred visibilities.
        assert squares / count == pytest.approx(np.mean(abs(twice / 2) ** 2) / noise**2, rel=0.2)


def test_the_interval_holds_its_confidence_when_errors_follow_baselines_and_antennas():
    rng = np.random.default_rng(0)
    pairs = rng.permutation(np.transpose(np.triu_indices(20, 1)))[::FOLDS]
    baselines = [Baseline(frozenset(pair.tolist()), "", 1.0 + k) for k, pair in enumerate(pairs)]

    def sums(excess):
        errors = rng.exponential(size=(2, 20))[:, pairs].sum(axis=2) + rng.exponential(
            size=(2, len(pairs))
        )
        return 1e5 * np.vstack([1 + errors * [[1], [excess]], np.ones(len(pairs))])

    wrong = sum(verdict(baselines, sums(1))["better"] != "neither" for _ in range(400))
    assert 4 <= wrong <= 32
    assert verdict(baselines, sums(5))["better"] == "thyperairi"
    assert verdict(baselines, sums(0.1))["better"] == "tclean"


def test_the_command_finds_the_better_model_and_leaves_the_data_alone(tmp_path, capsys):
    vis = make_polarised_ms(tmp_path / "data.ms", noise=0.05, antennas=15, times=6)
    name = str(tmp_path / "out")
    options = {"stokes": "IV", "nchan": 2, "savemodel": "modelcolumn", "niter": 25}
    thyperairi(vis=str(vis), imagename=name, **PIXELS, **options)
    before, model = file_contents(vis), file_contents(Path(f"{name}.model"))
    capsys.readouterr()
    assert main(["compare", name, "niter=3", "--crosscheck", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    check = figures["crosscheck"]
    assert (check["better"], check["baselines"], check["all_baselines"]) == ("thyperairi", 21, 105)
    assert check["interval"][0] < check["ratio"] < check["interval"][1] < 0.5
    assert sum(part["baselines"] for part in check["by_length"]) == 21
    assert check["by_stokes"]["V"]["thyperairi"] == pytest.approx(1, abs=0.3)
    assert "I: thyperairi's model predicts the 21 hidden" in Page(figures["page"]).text
    assert (file_contents(vis), file_contents(Path(f"{name}.model"))) == (before, model)
    assert not list(tmp_path.glob(".crosscheck*"))


def test_a_small_array_hides_every_baseline_in_turn_and_starts_from_nothing(small_ms, summary):
    changes = {"vis": [str(small_ms)], "antenna": "0~4&0~4", "startmodel": "made.from.all"}
    run = FinishedRun(
        summary["imagename"], summary | {"parameters": summary["parameters"] | changes}
    )
    check = CrossCheck.plan(run, "", {})
    assert [len(selected(small_ms, *antenna)) for antenna in check.antennas] == [8] * FOLDS
    assert not check.ours["startmodel"]


def test_what_cannot_be_checked_is_refused_before_any_imaging(small_ms, summary):
    name = summary["imagename"]
    for words, arguments in [
        ("True or False", {"crosscheck": "yes"}),
        ("how tcleanname was made", {"tcleanname": "mine"}),
        ("thyperairi's antenna", {"antenna": "!3"}),
        ("thyperairi's gridder", {"gridder": "mosaic"}),
    ]:
        with pytest.raises(ParameterError, match=words):
            compare(name, **{"crosscheck": True} | arguments)
    for error, words, changes in [
        (ParameterError, "outlier fields", {"outlierfile": "fields.txt"}),
        (DataError, "needs 6 unflagged", {"vis": [str(small_ms)], "antenna": "0~2&0~2"}),
    ]:
        run = FinishedRun(name, summary | {"parameters": summary["parameters"] | changes})
        with pytest.raises(error, match=words):
            CrossCheck.plan(run, "", {})
