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
    cli core/test_integration.py core/test_shapes.py data/test_terms.py data/test_invariance.py
    engine/test_competing.py engine/test_dask.py engine/test_designs.py engine/test_gaps.py engine/test_persons.py
    engine/test_raking.py engine/test_sums.py nuisance released remedies sites speed studies
    results/test_diagnostics.py results/test_estimability.py results/test_margins.py results/test_paper.py
    results/test_pickling.py results/test_spread.py results/test_survival.py
    test_arrays.py test_docs.py test_notebooks.py test_remedies.py test_scores.py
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
    "test_values_one_by_one_equal_values_together",
    "test_shared_and_optimised_programs_agree[y ~ flag + x:z3 + I(x * z2)]",
    "test_the_optimised_bootstrap_gives_the_same_draws",
    "test_the_general_path_with_a_chain_and_a_term_in_x",
    "test_many_draws_are_quiet_and_close",
    "test_a_very_strong_covariate",
    "test_tuned_path_equals_the_general_one[3-logit]",
    "test_tuned_path_equals_the_general_one[1-cloglog]",
    "test_tuned_path_equals_the_general_one[1-softplus]",
    "test_nhefs_is_called_unstable_and_stabilise_mends_it",
    "test_no_rows_value_comes_from_a_model_that_saw_it[neural]",
    "test_the_defaults_repair_two_wrong_models",
    "test_discrete_and_mixed_covariates",
    "test_both_samples_with_weights_gaps_and_marginal_effects",
    "test_a_users_score_with_each_rows_own_draws",
    "test_the_test_of_proportional_hazards_has_its_size_and_power",
    "test_an_unpickled_fit_goes_on_working[score]",
    "test_the_dot_of_a_cox_model_and_of_a_link_in_a_chain",
    "test_it_runs_with_the_defaults[mortgages]",
    "test_python_examples[extending.md]",
    "test_python_examples[cox.md]",
    "test_each_source_keeps_its_own_ratio_and_estimate",
    "test_cox_with_two_halves_of_a_source_is_near_the_whole",
    "test_jit_and_vmap_with_a_score",
    "test_the_restricted_mean_is_the_area_under_survival",
    "test_an_index_a_harmless_gap_and_the_events_are_as_in_memory",
    "test_two_processes_at_once_leave_programs_without_data",
    "test_the_closed_form_is_the_general_path_with_an_interaction_and_an_offset",
    "test_tuned_path_equals_the_general_one[1-probit]",
    "test_the_papers_nhanes_rows_under_its_preprocessing",
    "test_small_targets_with_rare_levels",
    "test_a_ridge_counts_each_person_once",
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
