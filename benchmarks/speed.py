"""Speed and memory, as ratios to peers measured in the same run.

    python benchmarks/speed.py [row ...]

The rows are workflow, twelve, report, score, small, bootstrap, medium, large, covariates, scaling, replicates, demo and
reading. Only public calls are timed.
With a GPU, `python benchmarks/speed.py devices` times the same work on it and on the CPU.
"""

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import baselines
import jax
import numpy as np
import pandas as pd
import workflow
from workflow import timed

import drtl_jax as drtl


def make(rows, coefficients=4, missing=1):
    """Configuration I, with noise columns to reach the number of coefficients."""
    rng = np.random.default_rng(1)
    source, target = drtl.datasets.simulated(rows=rows)
    z = ["z2", "z3", *(f"z{at}" for at in range(4, coefficients))]
    for frame in (source, target):
        for name in z[2:]:
            frame[name] = rng.standard_normal(len(frame))
    x = ["x", *(f"x{at}" for at in range(2, missing + 1))]
    for name in x[1:]:
        source[name] = 0.3 * source.x + 0.1 * source.y + rng.standard_normal(len(source))
    return "y ~ " + " + ".join(x + z), source, target


def arrays(formula, source, target):
    z = [name for name in target if name != "y"]
    in_source = np.arange(len(source) + len(target)) < len(source)
    design = np.c_[np.ones(len(in_source)), np.r_[source[z], target[z]]]
    return np.r_[source.y, target.y], np.r_[source.x, np.zeros(len(target))], design, in_source


def repeat(call, times):
    """The seconds of each call. Work that is repeated often enough is compiled again, for its own formula."""
    return [timed(call)[0] for _ in range(times)]


def race(ours, theirs, rounds, ours_per_round=3, earlier_calls=2):
    """Median seconds of each, taken in turns so that a busy machine slows both, and their last results."""
    first, second, *_ = repeat(ours, earlier_calls)
    our_times, their_times = [], []
    for _ in range(rounds):
        seconds, their_result = timed(theirs)
        their_times.append(seconds)
        for _ in range(ours_per_round):
            seconds, our_result = timed(ours)
            our_times.append(seconds)
    at_first = f"first call {first:.1f} s, second {1e3 * second:,.0f} ms"
    return np.median(our_times), np.median(their_times), at_first, our_result, their_result


def show(work, ratio, goal, at_least, detail):
    met = ratio >= goal if at_least else ratio <= goal
    bound = f"{'>=' if at_least else '<='} {goal}"
    print(f"{work:<62}{ratio:>8.2f}  {bound:<8}{'met' if met else 'MISSED':<8}{detail}", flush=True)


def x_first(series):
    return series.to_numpy()[[1, 0, *range(2, len(series))]]


def versus(work, goal, ours, theirs, note=""):
    show(work, theirs / ours, goal, True, f"{1e3 * ours:,.1f} ms against {1e3 * theirs:,.0f} ms; {note}".rstrip("; "))


def numpys_refits():
    pooled = arrays(*make(1500))
    return timed(lambda: baselines.numpy_bootstrap(*pooled, 500))


def one_workflow():
    warnings.simplefilter("ignore")
    before = [numpys_refits()[0] for _ in range(2)]
    seconds = workflow.on_rotterdam()
    unit = np.median([*before, *(numpys_refits()[0] for _ in range(2))])
    return unit, sum(seconds.values()), sum(took for (model, _), took in seconds.items() if model == 2)


def whole_workflow():
    with tempfile.TemporaryDirectory() as cache:
        (unit, cold, second), (next_unit, warm, _) = (
            in_a_new_process(one_workflow, DRTL_CACHE_DIR=cache) for _ in "12"
        )
    for work, seconds, its_unit, goal in [
        ("the workflow, empty cache", cold, unit, 30),
        ("its second models", second, unit, 6),
        ("the workflow, next process", warm, next_unit, 10),
    ]:
        show(
            f"{work} / NumPy's 500 refits", seconds / its_unit, goal, False, f"{seconds:.1f} s against {its_unit:.2f} s"
        )


def refits_of_a_new_formula():
    """Seconds for the first 500, the next 500 and NumPy's, after another formula of the same width."""
    drtl.fit(*make(1500, 6)).bootstrap(500)
    fit = drtl.fit(*make(1500))
    before, theirs = numpys_refits()
    first, _ = timed(lambda: fit.bootstrap(500))
    then, ours = timed(lambda: fit.bootstrap(500, seed=1))
    # The two draw different resamples; each standard error is good to about 3%.
    np.testing.assert_allclose(x_first(ours.bse), theirs.std(axis=0, ddof=1), rtol=0.15)
    return first, then, (before + numpys_refits()[0]) / 2


def bootstrap():
    runs = [in_a_new_process(refits_of_a_new_formula) for _ in range(7)]
    for place, (work, goal) in enumerate([("first 500 refits, 1,500 rows", 5), ("next 500 refits", 15)]):
        middle = sorted(runs, key=lambda run: run[-1] / run[place])[len(runs) // 2]  # the run of the median ratio
        versus(f"{work}: numpy_bootstrap / ours", goal, middle[place], middle[-1])


def against_delicatessen(rows, coefficients, goal, rounds, earlier_calls):
    data = make(rows, coefficients)
    pooled = arrays(*data)
    *times, fit, (estimate, error) = race(
        lambda: fitted(data), lambda: baselines.delicatessen_dr(*pooled), rounds, 9, earlier_calls
    )
    np.testing.assert_allclose(x_first(fit[0]), estimate, atol=1e-6)
    np.testing.assert_allclose(x_first(fit[1]), error, atol=1e-5)
    versus(f"{rows:,} rows, after {earlier_calls} fits: delicatessen_dr / ours", goal, *times)


def fitted(data, **options):
    fit = drtl.fit(*data, **options)
    return fit.params, fit.bse


def large():
    data = make(1_000_000, 11)
    pooled = arrays(*data)
    *times, fit, (_, estimate) = race(lambda: fitted(data), lambda: baselines.numpy_dr(*pooled), 3)
    np.testing.assert_allclose(x_first(fit[0]), estimate, atol=1e-6)
    versus("fit with errors, 1,000,000 rows: numpy_dr / ours", 10, *times)


def covariates():
    one, five = make(100_000, 11), make(100_000, 11, missing=5)
    fitted(one)
    slow, fast, *_ = race(lambda: fitted(five), lambda: fitted(one), 11, 1)
    show("time, 5 missing covariates / 1, 100,000 rows", slow / fast, 3, False, f"{slow:.3f} s against {fast:.3f} s")


def logistic_score(beta, y, row):
    return row * (y - jax.nn.sigmoid(row @ beta))


def score():
    data = make(100_000, 11)
    fitted(data)
    own, tuned, first, found, expected = race(lambda: fitted(data, score=logistic_score), lambda: fitted(data), 7, 1)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    detail = f"{own:.2f} s against {tuned:.3f} s; {first}"
    show("time, a user's logistic score / the tuned path, 100,000 rows", own / tuned, 15, False, detail)


def in_a_new_process(function, *arguments, **environment):
    command = [sys.executable, __file__, "--call", function.__name__, *map(str, arguments)]
    return json.loads(subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout)


def twelve_models(ours):
    """Seconds for 4 to 15 coefficients on 3,000 rows, after the imports, and the last estimates."""
    models = [make(3000, coefficients) for coefficients in range(4, 16)]
    if ours:
        drtl.fit  # noqa: B018  (which imports it)
        seconds, found = timed(lambda: [x_first(fitted(data)[0]) for data in models])
    else:
        import delicatessen  # noqa: F401

        seconds, found = timed(lambda: [baselines.delicatessen_dr(*arrays(*data))[0] for data in models])
    return seconds, np.concatenate(found).tolist()


def twelve():
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            runs = [in_a_new_process(twelve_models, ours, DRTL_CACHE_DIR=cache) for ours in (0, 1, 1)]
        times.append([seconds for seconds, _ in runs])
        np.testing.assert_allclose(runs[2][1], runs[0][1], atol=1e-5)
    theirs, cold, warm = np.median(times, axis=0)
    for when, ours, goal in [("empty cache", cold, 1), ("next process", warm, 5)]:
        show(
            f"twelve models, {when}: delicatessen_dr / ours",
            theirs / ours,
            goal,
            True,
            f"{ours:.2f} s against {theirs:.2f} s",
        )


def on_this_device():
    small, big = make(1500), make(1_000_000, 11)
    works = {
        "fit with errors, 1,000,000 rows": lambda: fitted(big),
        "a user's score, 1,000,000 rows": lambda: fitted(big, score=logistic_score),
        "10,000 refits, 1,500 rows": lambda: drtl.fit(*small).bootstrap(10_000, progress=False),
    }
    return jax.devices()[0].device_kind, {name: [timed(work)[0] for _ in range(2)] for name, work in works.items()}


def devices():
    kind, found = in_a_new_process(on_this_device)
    _, on_cpu = in_a_new_process(on_this_device, JAX_PLATFORMS="cpu")
    for name, (first, again) in found.items():
        gain = on_cpu[name][1] / again
        print(f"{name:<36}{gain:>8.2f} times the CPU's speed on {kind}: {again:.2f} s; first call {first:.1f} s")


def probe(rows, replicates):
    data = make(rows, 11)
    if replicates:
        seconds, _ = timed(lambda: drtl.fit(*data).bootstrap(replicates, progress=False))
    else:
        seconds = np.median([timed(lambda: fitted(data))[0] for _ in range(4)][1:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if Path("/proc/self/status").exists():  # ru_maxrss starts from the parent's size
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    frames = int(sum(frame.memory_usage().sum() for frame in data[1:]))
    return {"seconds": seconds, "peak": peak / 1e9, "frames": frames / 1e9}


def scaling():
    small, big = in_a_new_process(probe, 1_000_000, 0), in_a_new_process(probe, 10_000_000, 0)
    detail = f"{big['seconds']:.1f} s against {small['seconds']:.2f} s"
    show("time, 10,000,000 rows / 1,000,000", big["seconds"] / small["seconds"], 12, False, detail)
    detail = f"{big['peak']:.2f} GB against {big['frames']:.2f} GB"
    show("peak memory of the process / the frames, 10,000,000 rows", big["peak"] / big["frames"], 5, False, detail)


def replicates():
    few, many = in_a_new_process(probe, 100_000, 500), in_a_new_process(probe, 100_000, 5000)
    detail = f"{many['peak']:.2f} GB against {few['peak']:.2f} GB"
    show("peak memory, 5,000 replicates / 500, 100,000 rows", many["peak"] / few["peak"], 1.2, False, detail)


def demo(flags, first_goal, later_goal):
    def run(*command, **environment):
        return timed(lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, check=True))[0]

    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "drtl_jax", "demo", *flags.split(), *[f"{cache}/demo.html"] * bool(flags)]
            bare = run(sys.executable, "-c", "import jax, pandas, formulaic")
            times.append([bare, *(run(*command, DRTL_CACHE_DIR=cache) for _ in range(2))])
    bare, cold, warm = np.median(times, axis=0)
    for when, ours, goal in [("first", cold, first_goal), ("later", warm, later_goal)]:
        work = f"drtl demo{' with a report' * bool(flags)}, {when} run / the imports"
        show(work, ours / bare, goal, False, f"{ours:.1f} s against {bare:.1f} s")


def reading():
    _, source, target = make(1_000_000, 11)
    table = pd.concat([source, target]).round(5).assign(region=np.resize(["north", "south", "east"], 1_000_000))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "data.csv", index=False)
        ours, theirs, _, found, expected = race(lambda: drtl.read_table(path), lambda: pd.read_csv(path), 7, 1)
    pd.testing.assert_frame_equal(found, expected)
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    show("time, read_table / pandas.read_csv, 1,000,000 rows", ours / theirs, 1.5, False, detail)


ROWS = {
    "workflow": whole_workflow,
    "twelve": twelve,
    "report": lambda: demo("--compare --bootstrap 500 --report", 5, 2.5),
    "score": score,
    "small": lambda: against_delicatessen(1500, 4, 15, 100, 300),
    "bootstrap": bootstrap,
    "medium": lambda: against_delicatessen(100_000, 11, 200, 1, 40),
    "large": large,
    "covariates": covariates,
    "scaling": scaling,
    "replicates": replicates,
    "demo": lambda: demo("", 4, 2),
    "reading": reading,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(globals()[sys.argv[2]](*map(int, sys.argv[3:]))))
    elif sys.argv[1:] == ["devices"]:  # before this process takes the card's memory
        devices()
    else:
        device = jax.devices()[0]
        print(f"{jax.device_count()} x {device.device_kind}, {os.cpu_count()} {platform.machine()} cores")
        print(f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}")
        with tempfile.TemporaryDirectory() as os.environ["DRTL_CACHE_DIR"]:  # so that a first call is one
            for name in sys.argv[1:] or ROWS:
                ROWS[name]()
