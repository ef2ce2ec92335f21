"""The report as Chromium shows it."""

import functools
import html
import http.server
import json
import os
import re
import shutil
import subprocess
import threading

import pytest

from mpi_dopbc.results.report.write import write_report

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]  # fmt: skip

PROBE = """<script>
function colouredPixels(image) {
  const canvas = new OffscreenCanvas(400, 300).getContext("2d");
  canvas.drawImage(image, 0, 0, 400, 300);
  const bytes = canvas.getImageData(0, 0, 400, 300).data;
  return bytes.filter((red, i) => i % 4 == 0 && Math.abs(red - bytes[i + 2]) > 30).length;
}
addEventListener("load", () => {
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const encoded = document.querySelector("#network img").src.split(",")[1];
  const source = new TextDecoder().decode(Uint8Array.from(atob(encoded), c => c.charCodeAt(0)));
  const network = new DOMParser().parseFromString(source, "image/svg+xml");
  document.body.textContent = JSON.stringify({
    pixels: Object.fromEntries(all("img").map(i => [i.parentNode.id, colouredPixels(i)])),
    fetched: performance.getEntriesByType("resource").map(entry => entry.name),
    title: document.title,
    subtitle: document.querySelector("header p").textContent,
    cells: all("td").map(cell => cell.textContent),
    drawn: all("text", network).map(text => text.textContent),
  });
});
</script>"""


NARROW = """<script>
addEventListener("load", () => {
  if (self != top) return;
  const frame = Object.assign(document.createElement("iframe"), {src: "?again", width: 400});
  frame.onload = () => {
    const all = selector => [...frame.contentDocument.querySelectorAll(selector)];
    document.body.textContent = JSON.stringify({
      right: Math.max(...all("img, td, p, pre").map(one => one.getBoundingClientRect().right)),
      scales: all("img").map(image => image.width / image.naturalWidth),
    });
  };
  document.body.append(frame);
});
</script>"""


def probed(folder, probe, home):
    """Return what a script added to the report finds, once the page has loaded."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("chromium is not on the PATH")
    [report] = write_report(shutil.copytree(folder, home / "copy"))
    # The page's policy would block the probe, and hide any attempt to fetch.
    page = re.sub('<meta http-equiv="Content-Security-Policy".*', "", report.read_text("utf-8"))
    report.write_text(page + probe, "utf-8")

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=report.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        words = [chromium, *FLAGS, f"--user-data-dir={home / 'profile'}", "--dump-dom"]
        words += ["--virtual-time-budget=5000"]
        words += ["--no-sandbox"] if os.geteuid() == 0 else []
        url = f"http://127.0.0.1:{server.server_port}/{report.name}"
        done = subprocess.run([*words, url], capture_output=True, encoding="utf-8", timeout=90)
        server.shutdown()
    findings = re.search(r"<body>(\{.*\})</body>", done.stdout, re.DOTALL)
    assert findings, f"the probe did not finish; an image may be broken\n{done.stderr}"
    return json.loads(html.unescape(findings[1]))


@pytest.fixture(scope="module")
def seen(originals, tmp_path_factory):
    return probed(originals / "run", PROBE, tmp_path_factory.mktemp("browser"))


def test_a_comparison_fits_a_phone_with_its_charts_at_full_size(originals, tmp_path):
    found = probed(originals / "comparison", NARROW, tmp_path)
    assert found["right"] <= 400
    assert min(found["scales"]) >= 1


def test_every_figure_renders_in_colour(seen):
    rendered = {name for name, pixels in seen["pixels"].items() if pixels > 100}
    rendered.discard("causes")  # which is left out if other processes disturbed the run
    assert rendered == {"regret", "violation", "consensus_error", "dual", "cost", "network", "time"}


def test_nothing_is_fetched(seen):
    assert seen["fetched"] == []


def test_users_text_stays_text(seen, labels):
    assert seen["title"] == "dopbc on least-squares"
    assert "<i>net.json" in seen["subtitle"]
    assert set(labels[:2]) <= set(seen["cells"])
    assert {labels[1], "東京"} <= {text.strip() for text in seen["drawn"]}
