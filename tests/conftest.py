import gc
import os
import tempfile
from pathlib import Path

# Workers and subprocesses inherit one scratch cache, and the user's own stays untouched.
if "DRTL_CACHE_DIR" not in os.environ:
    _scratch = tempfile.TemporaryDirectory(prefix="drtl-tests-")
    os.environ["DRTL_CACHE_DIR"] = _scratch.name
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"  # subprocesses too, as it is in a program's key

import jax
import pytest
from support import FORMULA

import drtl_jax as drtl
from drtl_jax.speed import compiler, tiers

gc.set_threshold(200_000)  # tracing makes many objects and little garbage

# These files and folders each compile for a minute or so.
SLOW = """
    cli core/test_integration.py core/test_shapes.py engine/test_dask.py engine/test_designs.py engine/test_gaps.py
    engine/test_raking.py
    engine/test_persons.py engine/test_competing.py
    engine/test_sums.py data/test_terms.py data/test_invariance.py nuisance released remedies
    sites speed studies results/test_diagnostics.py results/test_estimability.py results/test_margins.py
    results/test_paper.py
    results/test_pickling.py results/test_spread.py results/test_survival.py test_arrays.py test_docs.py
    test_notebooks.py test_remedies.py test_scores.py
""".split()  # noqa: SIM905
# The slow tests of these would take the main run past its half hour, so they have a run of their own.
EXHAUSTIVE = ["pairs", "remedies", "test_notebooks.py"]
# So have these, which compile programs that few other tests share.
EXHAUSTIVE_TESTS = {
    "test_annotated_shapes_hold",
    "test_a_small_real_analysis_is_warned_of",
    "test_a_report_shifts_the_covariates_that_can_be_shifted",
    "test_nhanes_with_its_design_in_separate_processes_and_folders",
    "test_other_models[chain, terms in X and a design]",
    "test_knots_and_centres_are_agreed_without_a_rows_value",
    "test_the_programs_for_many_rows_agree_with_the_quick_ones[several sources]",
    "test_the_programs_for_many_rows_agree_with_the_quick_ones[a Cox model]",
    "test_an_unpickled_fit_goes_on_working[link]",
    "test_the_tests_have_their_size_and_fits_stay_quiet",
    "test_on_a_cluster_that_loses_a_worker",
    "test_a_dask_cluster_gives_the_same_draws_when_a_worker_dies",
    "test_a_sample_in_three_parts_gives_the_same_fit[own score]",
    "test_monte_carlo_reports_its_error_truly",
    "test_many_dimensions_use_quasi_monte_carlo",
}


def is_in(item, names):
    return any(item.path.is_relative_to(Path(__file__).parent / name) for name in names)


def pytest_collection_modifyitems(items):
    for item in items:
        if is_in(item, SLOW):
            item.add_marker(pytest.mark.slow)
        if item.name in EXHAUSTIVE_TESTS or (is_in(item, EXHAUSTIVE) and item.get_closest_marker("slow")):
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    """Most tests run a program once, so they compile it with the least effort. Two folders keep what users get."""
    shipped = compiler.effort_for

    def effort_for(*arguments):
        effort = shipped(*arguments)
        return compiler.Effort.LEAST if effort is compiler.Effort.VECTORISED else effort

    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name not in ("speed", "released"):
            patch.setattr(compiler, "effort_for", effort_for)
            patch.setattr(tiers, "_WORTH_VECTORISING", 2_000_000)
        yield


@pytest.fixture(autouse=True)
def no_earlier_work(monkeypatch):
    """Repeated work is optimised. Each test starts its own count, so the order of tests never chooses a program."""
    monkeypatch.setattr(compiler, "_spent", {})


@pytest.fixture
def frames():
    return drtl.datasets.simulated()


@pytest.fixture(scope="session")
def fit():
    return drtl.fit(FORMULA, *drtl.datasets.simulated())


@pytest.fixture(scope="session")
def nhanes_folder():
    folder = os.environ.get("DRTL_NHANES_DIR")
    if not folder or not list(Path(folder).glob("DEMO_I.*")):
        pytest.skip("the NHANES files are absent: set DRTL_NHANES_DIR to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def nhanes(nhanes_folder):
    return drtl.datasets.nhanes_sleep(nhanes_folder)


@pytest.fixture
def compiled():
    """The names of the programs that JAX lowers during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
