import numpy as np
import pytest
import xarray as xr

import localcov
from localcov.metadata import NO_DATA, Flag, flag_attrs

ATTRS = flag_attrs([NO_DATA, Flag(2, "flat", "flat"), Flag(16, "edge", "near an edge")])
RESULT = xr.Dataset({"v": ("x", np.ones(5)), "flags": ("x", np.uint8([0, 1, 2, 16, 18]), ATTRS)})


@pytest.mark.parametrize(
    ("names", "besides", "expected"),
    [
        ((), (), [0, 1, 1, 1, 1]),
        (("flat",), (), [0, 0, 1, 0, 1]),
        (("flat", "no_data", "flat"), (), [0, 1, 1, 0, 1]),
        ((), "edge", [0, 1, 1, 0, 1]),
    ],
)
def test_flags_are_selected_by_name(names, besides, expected):
    assert RESULT.localcov.flagged(*names, besides=besides).values.tolist() == expected


def test_flags_that_became_floats_or_text_still_serve():
    flags = RESULT["flags"].where(RESULT["flags"] != 1).assign_attrs(flag_masks="1 2 16")
    assert localcov.flagged(flags, "no_data").values.tolist() == [0, 1, 0, 0, 0]


def test_an_unknown_name_lists_the_known():
    with pytest.raises(localcov.LocalcovError, match="choose among no_data, flat, edge"):
        localcov.flagged(RESULT, "steep")
