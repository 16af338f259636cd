"""The examples in docstrings take the usual imports for granted."""

import pytest


@pytest.fixture(autouse=True)
def usual_imports(request):
    if isinstance(request.node, pytest.DoctestItem):
        import numpy as np
        import pandas as pd

        from fiddle_econml import FIDDLE, Survival

        request.getfixturevalue("doctest_namespace").update(np=np, pd=pd, FIDDLE=FIDDLE, Survival=Survival)
