"""Data as people have them give the same likelihood, or an error with the column, the row and the mend."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from fit_support import VASICEK, k, sigma, theta, x
from scipy import stats

from sage_sde import SDE

DAYS, VALUES = np.array([0, 1, 3, 4, 8]), np.array([3, 5, 4, 7, 6])
DATES, WALK = pd.Timestamp("2021-03-10") + pd.to_timedelta(DAYS, unit="D"), SDE(x, 0, sigma, params={sigma: 1})
FRAME, TRUTH = pd.DataFrame({"t": DAYS, "x": VALUES}), stats.norm.logpdf(np.diff(VALUES), 0, np.diff(DAYS) ** 0.5).sum()
ZONED = DATES.tz_localize("UTC").tz_convert("America/New_York")  # the clocks change on the way
PADDED = {"t": [-1, *DAYS, 6], "x": [None, *VALUES, None]}


@pytest.mark.parametrize(
    ("data", "unit"),
    [
        (FRAME[::-1], None),
        (FRAME.set_index("t"), None),
        (FRAME.astype("category"), None),
        (FRAME.astype("uint8")[::-1], None),
        (pd.Series(VALUES, DAYS, name="price"), None),
        (PADDED, None),
        (pd.DataFrame(PADDED).astype("Int64"), None),
        (pd.DataFrame(PADDED).astype("Float64").astype("category"), None),
        ({"t": PADDED["t"], "x": np.ma.masked_equal([0, *VALUES, 0], 0)}, None),
        (pd.Series(VALUES, DATES), "day"),
        (pd.Series(VALUES, ZONED), "days"),
        (pd.Series(VALUES, DATES.to_period("D")), "day"),
        (FRAME.assign(t=ZONED), "day"),
        (FRAME.assign(t=pd.Categorical(DATES)), "day"),
        (FRAME.assign(t=pd.to_timedelta(DAYS, unit="h")), "hour"),
        ({"t": list(DATES.date), "x": VALUES}, "day"),
        ({"t": list(ZONED.to_pydatetime()), "x": VALUES}, "day"),
        ({"t": DATES.to_numpy().astype("M8[D]"), "x": VALUES}, "day"),
    ],
)
def test_forms_of_the_same_data(data, unit):
    assert WALK.log_likelihood(data, unit=unit) == pytest.approx(TRUTH)


def test_results_keep_the_order_of_the_rows_and_say_that_they_were_sorted():
    shuffled = FRAME.iloc[[2, 0, 4, 1, 3]]
    fit = WALK.fit(shuffled, fixed=sigma)
    assert list(fit.t) == list(shuffled.t) and list(fit.states[x]) == list(shuffled.x)
    assert fit.residuals["x"] == pytest.approx([-(0.5**0.5), np.nan, -0.5, 2, 3], nan_ok=True)
    assert "in order of time" in repr(fit)


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (read("t,x\n0,1.5\n1,.\n2,2"), {}, r"'x' has the text '\.' in row 1.*na_values"),
        (read('t,x\n0,1\n1,"1,5"'), {}, "'x' has the text '1,5' in row 1.*decimal=','"),
        (read("t;x\n0;1\n1;2"), {}, "right sep"),
        (read("t, x\n0,1\n1,2"), {}, "' x' is named almost as the state x"),
        (read("t,x\n2020-01-01,1\n2020-01-02,2"), {"unit": "day"}, "'t' has the text.*row 0.*to_datetime"),
        (read("t,x\n0,1\n1,2\n0,3"), {}, "time 0 in 't' is repeated, in row 0 and row 2.*by="),
        (read("t,x\n0,1\n,2"), {}, "row 1 has no time"),
        (read("t,x\n0,1\n1,inf"), {}, "'x' is infinite in row 1"),
        (read("Time,x\n0,1\n5,2"), {}, "pass time='Time'"),
        (read("t,x,who\n0,1,a\n1,2,"), {"by": "who"}, "row 1 has no entry in 'who'"),
        (FRAME.rename(columns={"x": "Rate"}), {"observed": {"rates": x}}, "did you mean 'Rate'"),
        (FRAME[["t", "x", "x"]], {}, "two columns called 'x'"),
        (FRAME.assign(t=DATES), {}, "unit='year'"),
        (FRAME, {"unit": "day"}, "plain numbers"),
        (FRAME[:0], {}, "no rows"),
        (FRAME[:1], {}, "conditional on the first readings"),
        ({"t": [0, 1, 2], "x": [1, 2]}, {}, "has 3 entries, but others have 2"),
        ({"t": [datetime.datetime(2020, 1, 1), ZONED[0]], "x": [1, 2]}, {"unit": "day"}, "time zone in row 1"),
        (FRAME, {"fixed": ["kappa"]}, "fixed names kappa"),
        (FRAME, {"bounds": {k: (2, 3)}}, "k starts at 1, outside its bounds"),
    ],
)
def test_faults_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        VASICEK.fit(data, {k: 1, theta: 1, sigma: 1}, **options)
