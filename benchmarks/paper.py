"""The simulation figures in docs/paper.md.

python benchmarks/paper.py [coverage] [draws]

The paper's own protocol is `drtl simulate --rows 1500 3000 --bootstrap 500`.
"""

import sys
import warnings

import pandas as pd

import drtl_jax as drtl


def coverage():
    """DR over 2,000 replications. Goals: coverage within 0.93 to 0.965, and at most half the paper's RMSE on x."""
    table = drtl.simulate(["I", "II", "III"], 1500, 2000, methods=["dr"]).tidy()
    print(table[["design", "term", "truth", "bias", "rmse", "paper_rmse", "se", "coverage", "failed"]].to_string())
    on_x = table[table.term == "x"]
    print("coverage goal met:", table.coverage.between(0.93, 0.965).all())
    print("RMSE goal met:", (on_x.rmse <= on_x.paper_rmse / 2).all(), flush=True)


def draws():
    """DR's error on x in configuration I, by the number of Monte Carlo draws, on the same 200 samples."""
    warnings.simplefilter("ignore", drtl.DrtlWarning)  # few draws are warned of, rightly
    rows = {}
    for count in (1, 2, 5, 20, 100, None):
        table = drtl.simulate("I", methods=["dr"], integration=count and drtl.MonteCarlo(count)).tidy()
        rows[count or "exact"] = table.set_index("term").loc["x", ["bias", "rmse", "rmse_mcse", "coverage", "failed"]]
    print(pd.DataFrame(rows).T.astype(float).round(3))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["coverage", "draws"]:
        {"coverage": coverage, "draws": draws}[name]()
