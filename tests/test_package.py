import subprocess
import sys


def test_neither_import_nor_a_plain_fit_loads_numba_or_matplotlib():
    script = """
import sys, xsrpde
ds, shore = xsrpde.datasets.horseshoe(rng=0)
ds.srpde.fit("z", "w", domain=shore)
print([name for name in ("numba", "matplotlib") if name in sys.modules])
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
        == "[]\n"
    )
