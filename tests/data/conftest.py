import http.server
import threading
import urllib.parse
import urllib.request
from types import SimpleNamespace

import pytest


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    """A test that would reach a published address fails before it connects."""
    urlopen = urllib.request.urlopen

    def checked(request, **options):
        assert urllib.parse.urlsplit(request.full_url).hostname == "127.0.0.1", request.full_url
        return urlopen(request, **options)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(urllib.request, "urlopen", checked)


@pytest.fixture
def cache(tmp_path_factory, monkeypatch):
    """An empty cache of the test's own."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("RBO_CACHE", str(folder))
    return folder


@pytest.fixture
def server():
    """Serves `pages[path]`, which is bytes or (bytes, the length to claim), and records `requests`."""
    pages, requests = {}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path[1:])
            page = pages.get(self.path[1:])
            if page is None:
                return self.send_error(404)
            body, length = page if isinstance(page, tuple) else (page, len(page))
            self.send_response(200)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(url=f"http://127.0.0.1:{httpd.server_port}", pages=pages, requests=requests)
        httpd.shutdown()
