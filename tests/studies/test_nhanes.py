"""The paper's application, against an independent NumPy implementation's values."""

import gzip
import http.server
import io
import threading

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import NHANES_FORMULA

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.studies import nhanes as loader

ORDER = ["sleep", "Intercept", "energy", "female", "age"]
REFERENCE = {
    "iw": ([-0.016240, -1.823284, -0.019277, 0.154389, 0.150754], [0.042108, 0.420714, 0.067524, 0.121159, 0.024996]),
    "imp": ([-0.014482, -2.357627, 0.074372, 0.203705, 0.214640], [0.036164, 0.324204, 0.045261, 0.089694, 0.014769]),
    "dr": ([-0.009902, -2.392347, 0.074628, 0.202448, 0.214348], [0.042303, 0.376550, 0.045321, 0.089881, 0.014846]),
}


def test_reference_values(nhanes):
    with pytest.warns(drtl.DrtlWarning, match="'age'.* 946 rows lie below its lowest value"):
        fits = drtl.compare(NHANES_FORMULA, *nhanes)
    assert (fits["dr"].n_source, fits["dr"].n_target, round(fits["dr"].effective_sample_size)) == (1827, 3624, 1198)
    for method, (estimates, errors) in REFERENCE.items():
        assert_allclose(fits[method].params[ORDER], estimates, atol=1e-5, rtol=0)
        assert_allclose(fits[method].bse[ORDER], errors, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("at", "cycle", "diet", "oldest"), [(0, "I", "DR1TOT", 8), (1, "B", "DRXTOT", 8.5)])
def test_dietary_weights_and_top_coded_ages(nhanes, nhanes_folder, at, cycle, diet, oldest):
    people, recalls = (
        pd.read_sas(io.BytesIO(original(nhanes_folder, f"{name}_{cycle}.xpt")), format="xport")
        for name in ("DEMO", diet)
    )
    weights = ["WTMEC2YR", "WTDRD1"]
    published = people.merge(recalls, on="SEQN")[weights].round(4)
    loaded = nhanes[at][weights].round(4)
    assert set(loaded.itertuples(index=False)) <= set(published.itertuples(index=False))
    assert (loaded["WTDRD1"] > 0).all() and nhanes[at]["age"].max() == oldest


def test_demo(nhanes_folder, capsys):
    assert main(["demo", "nhanes"]) == 0
    printed = capsys.readouterr().out
    assert "-0.009902" in printed and "0.042303" in printed and "tuned path" in printed


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback server in place of the CDC's. `content(name)` decides what it sends."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.server.content(self.path.rsplit("/", 1)[-1])
            self.send_response(404 if body is None else 200)
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        monkeypatch.setattr(loader, "_URL", f"http://127.0.0.1:{running.server_port}/{{year}}/{{name}}.xpt")
        monkeypatch.setenv("DRTL_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DRTL_NHANES_DIR", raising=False)
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield running
        running.shutdown()


def original(folder, name):
    path = folder / name
    return path.read_bytes() if path.exists() else gzip.decompress((folder / f"{name}.gz").read_bytes())


def test_download_is_cached(nhanes, nhanes_folder, server, tmp_path):
    server.content = lambda name: original(nhanes_folder, name)
    pd.testing.assert_frame_equal(drtl.datasets.nhanes_sleep()[0], nhanes[0])
    server.content = lambda name: None
    pd.testing.assert_frame_equal(drtl.datasets.nhanes_sleep()[1], nhanes[1])
    pd.testing.assert_frame_equal(drtl.datasets.nhanes_sleep(tmp_path / "nhanes")[1], nhanes[1])


@pytest.mark.parametrize(("body", "message"), [(b"<html>Not found</html>", "web page"), (None, "not be downloaded")])
def test_an_error_page_is_refused(server, tmp_path, body, message):
    server.content = lambda name: body
    with pytest.raises(drtl.DataError, match=message):
        drtl.datasets.nhanes_sleep()
    assert not list(tmp_path.glob("nhanes/*"))


@pytest.mark.parametrize("lost", [1, 8000, 376 * 10 * 50])  # the last ends on both a record and a row
def test_a_cut_off_file_is_refused(nhanes_folder, server, tmp_path, lost):
    whole = original(nhanes_folder, "DEMO_I.xpt")
    server.content = lambda name: whole[: -lost if lost < 10_000 else whole.index(b"OBS     HEADER") + 60 + lost]
    with pytest.raises(drtl.DataError, match="cut off"):
        drtl.datasets.nhanes_sleep()
    assert not list(tmp_path.glob("nhanes/*"))


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(drtl.DataError, match=r"no DEMO_I\.xpt"):
        drtl.datasets.nhanes_sleep(tmp_path)
