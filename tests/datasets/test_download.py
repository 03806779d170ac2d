"""`download` against a server that the test starts, on made-up files."""

import dataclasses
import hashlib
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import cmrmodels as cmr
from cmrmodels.datasets import _download, _r_data, _source, download
from cmrmodels.datasets._source import File, Source

COMMIT = "0123456789" * 4
CONTENT = {"data/newts.inp": b"110 4;\n011 2;\n", "NOTICE": b"Keep this notice.\n"}
NEWTS, NOTICE = (File("made/up", COMMIT, path, hashlib.sha256(text).hexdigest()) for path, text in CONTENT.items())
ROOT = Path(__file__).resolve().parents[2]
REAL = dict(_download.SOURCES)


@pytest.fixture(autouse=True)
def host(monkeypatch, tmp_path):
    """The only host that any test here can reach. It has the data set "newts"."""
    files, asked = {f"/made/up/{COMMIT}/{path}": text for path, text in CONTENT.items()}, []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
    monkeypatch.setattr(_source, "HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CMRMODELS_DATA", str(tmp_path))
    source = Source(
        "Made-up newts", "Nobody", "CC0", (NEWTS,), lambda path: (cmr.read_histories(path), ["A change."]), NOTICE
    )
    monkeypatch.setitem(_download.SOURCES, "newts", source)

    def stop():
        server.shutdown()
        server.server_close()

    yield SimpleNamespace(files=files, asked=asked, stop=stop)
    stop()


def test_the_data_come_ready_with_their_credit():
    newts = download("newts")
    assert (newts.data.ch.tolist(), newts.data.n_units) == (["110", "011"], 6)
    assert (newts.citation, newts.licence, newts.changes) == ("Nobody", "CC0", ("A change.",))
    assert (newts.notice, newts.urls) == ("Keep this notice.", (NEWTS.url,))
    for part in ["newts: Made-up newts", "Histories: 6 units", "Nobody", "CC0", ".notice", "A change."]:
        assert part in repr(newts)
    with pytest.raises(dataclasses.FrozenInstanceError):
        newts.licence = "mine"


def test_a_table_is_described_and_not_printed():
    text = repr(dataclasses.replace(download("newts"), data=pd.DataFrame({"genus": ["Aus"]}), notice="", changes=()))
    assert "DataFrame: 1 rows of genus" in text
    assert "Aus" not in text and "notice" not in text


def test_only_the_first_call_asks_the_host(host):
    download("newts"), download("newts")
    assert len(host.asked) == len(set(host.asked)) == 2


def test_the_argument_comes_before_the_variable_and_that_before_the_usual_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "usual"))
    monkeypatch.setenv("CMRMODELS_DATA", str(tmp_path / "variable"))
    download("newts", cache=tmp_path / "argument")
    assert [path.name for path in tmp_path.iterdir()] == ["argument"]
    download("newts")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["argument", "variable"]
    monkeypatch.delenv("CMRMODELS_DATA")
    download("newts")
    assert (tmp_path / "usual/cmrmodels/up-0123456/newts.inp").read_bytes() == CONTENT["data/newts.inp"]


def test_offline_the_error_says_what_to_put_where_and_that_works(host):
    host.stop()
    with pytest.raises(cmr.DataError, match="no connection") as caught:
        download("newts")
    wanted = re.findall(r"\n  (http\S+)\n    as (.+)", str(caught.value))
    assert [url for url, _ in wanted] == [NEWTS.url, NOTICE.url]
    for url, path in wanted:
        Path(path).write_bytes(CONTENT[url.partition(f"{COMMIT}/")[2]])
    assert download("newts").data.n_units == 6


def test_a_file_that_is_gone_is_the_only_one_asked_for(host):
    del host.files[f"/made/up/{COMMIT}/NOTICE"]
    with pytest.raises(cmr.DataError, match="the host answered 404") as caught:
        download("newts")
    assert NOTICE.url in str(caught.value) and NEWTS.url not in str(caught.value)


def test_a_download_with_the_wrong_checksum_is_not_kept(host, tmp_path):
    host.files[f"/made/up/{COMMIT}/data/newts.inp"] = b"<html>Please log in</html>"
    with pytest.raises(cmr.DataError, match=f"wrong checksum, and was not kept.*{NEWTS.sha256}"):
        download("newts")
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_an_edited_file_is_refused_and_left_alone(tmp_path):
    download("newts")
    (tmp_path / NEWTS.place).write_text("111 9;")
    with pytest.raises(cmr.DataError, match=r"newts\.inp has the wrong checksum.*Move it away"):
        download("newts")
    assert (tmp_path / NEWTS.place).read_text() == "111 9;"


def test_a_cache_that_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(cmr.DataError, match=r"cannot be written.*cache="):
        download("newts", cache=tmp_path / "file")
    with pytest.raises(cmr.DataError, match="must be the path of a folder, got False"):
        download("newts", cache=False)


@pytest.mark.parametrize(("name", "hint"), [("dipper", "Did you mean 'dippers'?"), ("zzz", ""), (["geese"], "")])
def test_an_unknown_name_lists_all_the_known_ones(name, hint):
    with pytest.raises(cmr.DataError) as caught:
        download(name)
    assert [part for part in [hint, *REAL] if part not in str(caught.value)] == []


@pytest.fixture
def r_file(tmp_path):
    path = tmp_path / "made_up.rda"
    table = pd.DataFrame({"genus": pd.Categorical(["Aus", "NA"]), "age": [1.5, float("nan")]})
    pytest.importorskip("rdata").write_rda(path, {"fossils": table})
    return path


def test_r_data_are_parsed_once(r_file, monkeypatch):
    [first] = _r_data.r_tables(r_file, "fossils")
    assert (first["genus"].tolist(), first["age"].isna().tolist()) == (["Aus", "NA"], [False, True])
    monkeypatch.setitem(sys.modules, "rdata", None)
    pd.testing.assert_frame_equal(_r_data.r_tables(r_file, "fossils")[0], first)


def test_a_damaged_copy_of_r_data_is_made_again(r_file):
    [first], copy = _r_data.r_tables(r_file, "fossils"), _r_data.copy_of(r_file, "fossils")
    copy.write_bytes(copy.read_bytes()[:-9])
    pd.testing.assert_frame_equal(_r_data.r_tables(r_file, "fossils")[0], first)


def test_r_data_name_their_extra(r_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(cmr.MissingExtraError, match="extra 'data'"):
        _r_data.r_tables(r_file, "fossils")


@pytest.mark.parametrize("name", REAL)
def test_every_source_is_pinned_and_documented(name):
    text = (ROOT / "datasets" / "README.md").read_text(encoding="utf-8")
    assert f'"{name}"' in download.__doc__ and f'`"{name}"`' in text
    for file in REAL[name].files:
        assert re.fullmatch("[0-9a-f]{40}", file.commit) and re.fullmatch("[0-9a-f]{64}", file.sha256)
        assert f"{file.repository}/tree/{file.commit}" in text
