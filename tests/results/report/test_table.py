"""The digits of a comparison's table, and its LaTeX."""

import shutil
import subprocess

import numpy as np
import pytest

from mpi_dopbc.results.report.table import estimate, tabulate


@pytest.mark.parametrize(
    ("mean", "spread", "text", "latex"),
    [
        (12.3456, 0.789, "12.35 ± 0.79", r"$12.35 \pm 0.79$"),
        (-0.0001, 3.21098, "0.000 ± 3.211", r"$0.000 \pm 3.211$"),
        (123456, 789, "123,500 ± 800", r"$123{,}500 \pm 800$"),
        (9.99996, None, "10.00", "$10.00$"),
        (-2.5e9, 1e8, "-2.500e9 ± 0.100e9", r"$(-2.500 \pm 0.100) \times 10^{9}$"),
        (1.23456e-7, None, "1.235e-7", r"$1.235 \times 10^{-7}$"),
        (0, 0, "0", "$0$"),
        (None, None, "none", "--"),
    ],
)
def test_a_mean_and_its_spread_end_at_the_same_place(mean, spread, text, latex):
    assert (estimate(mean, spread).text(), estimate(mean, spread).latex()) == (text, latex)


def test_any_value_keeps_four_digits():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300):
        assert float(estimate(value).text().replace(",", "")) == float(f"{value:.3e}")


@pytest.fixture
def latex():
    row = {"rounds": 1000, "regret": 2e9, "loop_seconds": 2e-5, "side_by_side": True}
    row["spread"] = {"regret": 1e8, "loop_seconds": 1e-6}
    label = r"[a]_b 50% & $x^2$ \input{f} #~<"
    group = {"label": label, "seeds": 2, "horizons": [row, row], "slopes": {"regret": None}}
    return tabulate({"groups": [group, group], "skipped": [], "failed": []}).latex()


def test_a_users_name_stays_text_in_latex(latex):
    assert r"{[}a{]}\_b 50\% \& \$x\textasciicircum{}2\$ \textbackslash{}input\{f\} \#" in latex
    assert r"$20 \pm 1$\,$\mu$s$^*$" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_the_latex_compiles(latex, tmp_path):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{head}\n{latex}\\end{{document}}")
    words = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout
