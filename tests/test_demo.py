"""`python -m jaxgauss`, run as a user without extras would."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "tqdm", "diffrax", "optimistix", "lineax"]))
runpy.run_module("jaxgauss", run_name="__main__")
"""


@pytest.mark.slow
def test_the_demonstration_agrees_with_scipy():
    command = [sys.executable, "-c", WITHOUT_EXTRAS]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)

    def values(label):
        found = np.array(re.findall(rf"{label} +(\S+)", output), float)
        assert len(found) == 2
        return found

    assert np.all(values("error") < 1e-9)
    assert np.all(values("energy drift") < 1e-14)
    np.testing.assert_allclose(values("gradient .* ="), values("check"), rtol=1e-5)
