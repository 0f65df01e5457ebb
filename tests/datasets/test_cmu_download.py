import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from lightning_fit.common.errors import InputError
from lightning_fit.datasets.downloads import cmu as cmu_download
from lightning_fit.formats.cmu import find_subjects
from tests.motion_samples import amc_text, asf_text, exercise

TRIAL = amc_text(exercise(8)).encode()
FILES = {"/05/05.asf": asf_text().encode(), "/05/05_01.amc": TRIAL, "/05/05_04.amc": TRIAL}


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        server, asked = self.server, self.headers.get("Range")
        server.requests.append((self.path, asked))
        if self.path not in server.files:
            return self.send_error(404)
        whole = server.files[self.path]
        start = int(asked.removeprefix("bytes=").rstrip("-")) if asked and server.ranges else 0
        if start >= len(whole):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(whole) - start))
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(whole) - 1}/{len(whole)}")
        self.end_headers()
        self.wfile.write(whole[start:][: server.cut if self.path.endswith(".amc") else None])

    def log_message(self, *args):
        pass


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(cmu_download, "_RETRY_SECONDS", 0)
    with HTTPServer(("127.0.0.1", 0), Site) as server:
        server.files, server.requests, server.cut, server.ranges = dict(FILES), [], None, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def contents(root):
    return {f"/05/{path.name}": path.read_bytes() for path in (root / "subjects" / "05").iterdir()}


def test_the_command_fetches_a_folder_that_the_reader_takes(cli, site, tmp_path):
    result = cli("data", "download", "cmu", "--root", tmp_path / "cmu", "--subjects", "4-6", "--url", site.url)
    assert result.exit_code == 0
    assert "NSF EIA-0196217" in result.stdout
    assert contents(tmp_path / "cmu") == FILES
    assert [list(subject.read()) for subject in find_subjects(tmp_path / "cmu")] == [["05_01", "05_04"]]


@pytest.mark.parametrize("ranges", [True, False])
def test_an_interrupted_download_goes_on(site, tmp_path, ranges):
    site.cut = 100
    with pytest.raises(InputError, match=r"05_01\.amc.*run the same command"):
        cmu_download.download(tmp_path, [5], site.url)
    assert contents(tmp_path) == {"/05/05.asf": FILES["/05/05.asf"], "/05/05_01.amc.part": TRIAL[:400]}
    assert find_subjects(tmp_path) == []

    site.cut, site.ranges, site.requests = None, ranges, []
    cmu_download.download(tmp_path, [5], site.url)
    assert site.requests[0] == ("/05/05_01.amc", "bytes=400-")
    assert contents(tmp_path) == FILES


def test_a_part_that_was_whole_but_not_renamed(site, tmp_path):
    trial = cmu_download.download(tmp_path, [5], site.url)[1]
    trial.rename(f"{trial}.part")
    cmu_download.download(tmp_path, [5], site.url)
    assert contents(tmp_path) == FILES


def test_a_sign_in_page_is_not_kept(site, tmp_path):
    site.files["/05/05.asf"] = b"<!DOCTYPE html><div id=root>Sign in</div>"
    with pytest.raises(InputError, match="not motion capture data"):
        cmu_download.download(tmp_path, [5], site.url)
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(("subjects", "cause"), [("9", "none of those subjects"), ("five", "--subjects")])
def test_bad_subjects(cli, site, subjects, cause):
    result = cli("data", "download", "cmu", "--root", "cmu", "--subjects", subjects, "--url", site.url)
    assert result.exit_code == 2
    assert cause in result.stderr
