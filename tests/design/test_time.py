"""The labels of occasions as data: their order, and the time between them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FRAME = mr.datasets.voles().to_frame().iloc[:80]
YEARS = list(range(2001, 2007))
GAPPED = [2001, 2002, 2004, 2005, 2006, 2009]
RAIN = [3.0, 9.0, 7.0, 1.0, 4.0, 6.0]
DATES = ["2019-05-01", "2019-05-02", "2019-05-09", "2020-05-01", "2020-05-02", "2021-05-01"]


def cjs(formula="phi ~ rain", data=FRAME, **options):
    return mr.CJS.from_formula(formula, data, **options)


def labelled(labels):
    return mr.CaptureHistories.from_arrays(mr.read(FRAME).codes, labels=labels)


def llf(model):
    return model.loglike(np.linspace(0.3, -0.1, len(model.exog_names)))


def rain_of(model):
    return model.design_table("phi").drop_duplicates("time").sort_values("Time").rain.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        YEARS,
        list(map(str, YEARS)),
        [f"{year}-{year - 1999:02}" for year in YEARS],
        [10_000 * year + 501 for year in YEARS],
        [f"25/05/{year}" for year in YEARS],
        ["11.2019", "12.2019", "01.2020", "02.2020", "03.2020", "04.2020"],
        pd.date_range("2019-12-31", periods=6, freq="ME"),
    ],
)
def test_years_and_dates_are_put_in_order(labels):
    model = cjs(occasions=pd.DataFrame({"time": labels, "rain": RAIN}).iloc[[5, 3, 0, 1, 4, 2]])
    assert rain_of(model) == RAIN[:5]
    assert "put in order of time" in " ".join(model.fit().summary().notes)


@pytest.mark.parametrize(
    "labels", [[11, 12, 1, 2, 3, 4], ["Nov", "Dec", "Jan", "Feb", "Mar", "Apr"], range(66, 6, -10)]
)
def test_other_labels_stay_as_given(labels):
    assert rain_of(cjs(occasions={"time": labels, "rain": RAIN})) == RAIN[:5]


@pytest.mark.parametrize(
    ("labels", "months"),
    [
        (["2019.9", "2019.10", "2019.12", "2020.1", "2020.2", "2020.5"], [1, 2, 1, 1, 3]),
        ([2019.8, 2019.9, 2019.10, 2020.8, 2020.9, 2020.10], [1, 1, 10, 1, 1]),
        ([11.2019, 12.2019, 1.2020, 2.2020, 5.2020, 10.2020], [1, 1, 1, 3, 5]),
        ([28.05, 28.06, 28.08, 28.09, 28.10, 28.12], [1, 2, 1, 1, 2]),
    ],
)
def test_dates_that_look_like_decimals_keep_their_order_and_spacing(labels, months):
    occasions = {"time": labels, "rain": RAIN}
    with pytest.warns(UserWarning, match="unevenly spaced"):
        assert rain_of(cjs(occasions=occasions)) == RAIN[:5]
    by_hand = cjs(occasions={"rain": RAIN}, intervals=months)
    assert_allclose(llf(cjs(occasions=occasions, intervals="months")), llf(by_hand))


def test_the_labels_of_the_data_are_matched_under_any_name():
    months = ["Nov", "Dec", "Jan", "Feb", "Mar", "Apr"]
    table = pd.DataFrame({"month": months, "rain": RAIN}).sort_values("month")
    for occasions in (table, table.set_index("month")):
        assert rain_of(cjs(data=labelled(months), occasions=occasions)) == RAIN[:5]


def test_years_that_cannot_place_the_rows_are_warned_of():
    with pytest.warns(UserWarning, match="not matched by label"):
        cjs(data=labelled(YEARS), occasions={"year": range(2000, 2006), "rain": RAIN})
    with pytest.warns(UserWarning, match="not in order, and some repeat"):
        cjs(occasions={"year": [2002] * 3 + [2001] * 3, "rain": RAIN})


def test_years_under_another_name_order_the_rows_with_a_warning():
    weather = pd.DataFrame({"Year": YEARS, "rain": RAIN})[::-1]
    for table in (weather, weather.set_index("Year")):
        with pytest.warns(UserWarning, match="put in order of time"):
            assert rain_of(cjs(occasions=table)) == RAIN[:5]
    assert rain_of(cjs(occasions={"year": [2001, 2001, 2002, 2002, 2003, 2003], "rain": RAIN})) == RAIN[:5]


@pytest.mark.parametrize("labels", [YEARS, list("fedcba"), [1, 2, 3, 4, 5, 6]])
def test_rows_are_matched_to_the_labels_of_the_data(labels):
    data = labelled(labels)
    table = pd.DataFrame({"time": labels, "rain": RAIN})
    longer = pd.concat([pd.DataFrame({"time": [1999], "rain": [0.0]}), table])
    for rows in (table[::-1], table[:5], longer, table.astype({"time": str})[::-1], table[::-1].set_index("time")):
        assert rain_of(cjs(data=data, occasions=rows)) == RAIN[:5]
    with pytest.raises(mr.DataError, match="phi needs 'rain' at occasion"):
        cjs(data=data, occasions=table[1:])
    with pytest.raises(mr.DataError, match="has 3 rows"):
        cjs("phi ~ 1", data, occasions=labels[:3])


def test_labels_that_overlap_the_datas_in_part_are_refused():
    with pytest.raises(mr.DataError, match="do not line up"):
        cjs(data=labelled(YEARS), occasions={"time": range(2000, 2006), "rain": RAIN})


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series, pd.Index])
def test_a_plain_list_gives_labels(kind):
    assert cjs("phi ~ time", occasions=kind(YEARS)).design_table("phi").time.unique().tolist() == YEARS[:5]
    with pytest.raises(mr.DataError, match="Give a covariate a name"):
        cjs("phi ~ 1", occasions=kind([0, 1, 1, 0, 0, 0]))


MODELS = [
    (mr.CJS, "phi ~ 1"),
    (mr.MRR, "phi ~ 1"),
    (mr.POPAN, "phi ~ 1"),
    (mr.Pradel, "phi ~ 1"),
    (mr.Closed, "p ~ Time"),
    (mr.MultiState, "phi ~ 1"),
]


@pytest.mark.parametrize(("kind", "formula"), MODELS)
def test_uneven_years_warn_until_intervals_are_given(kind, formula):
    data = ["AB0A0B", "0BAAB0", "A0B00A"] if kind is mr.MultiState else FRAME
    with pytest.warns(UserWarning, match="unevenly spaced .1 year from 2001 to 2002, but 3 years from 2006 to 2009"):
        equal = kind.from_formula(formula, data, occasions=GAPPED)
    assert llf(equal) == llf(kind.from_formula(formula, data, occasions=GAPPED, intervals=[1] * 5))
    by_unit = kind.from_formula(formula, data, occasions=GAPPED[::-1], intervals="years")
    assert llf(by_unit) == llf(kind.from_formula(formula, data, intervals=[1, 2, 1, 1, 3]))


@pytest.mark.parametrize("labels", [DATES, ["28.12", "29.12", "05.01", "06.01", "20.01", "21.01"]])
def test_uneven_dates_of_the_data_warn_by_every_route(labels):
    data = labelled(labels)
    with pytest.warns(UserWarning, match="unevenly"):
        assert "unevenly" in " ".join(cjs("phi ~ 1", data).fit().summary().notes)
    with pytest.warns(UserWarning, match="unevenly"):
        cjs("phi ~ 1", data.marray())
    with pytest.warns(UserWarning, match="unevenly"):
        assert "unevenly" in mr.search(mr.Closed, data, p=["1", "Time"]).summary().as_text()


def test_spacing_is_not_mentioned_for_intervals_in_which_nobody_was_followed():
    fixed = {"phi": {"time in (2001, 2005, 2006)": 1}}
    model = mr.KnownFate.from_formula("phi ~ 1", ["11.111"], occasions=GAPPED, fixed=fixed)
    assert model.exog_names == []


def test_spacing_is_not_mentioned_where_it_does_not_matter():
    models = [
        mr.Closed.from_formula("p ~ time", labelled(DATES)),
        cjs("p ~ 1", labelled(DATES), fixed={"phi": 1}),
        cjs("p ~ 1", occasions=pd.date_range("2019-12-15", periods=6, freq=pd.DateOffset(months=1))),
        cjs("p ~ 1", occasions=[f"{year}-05-01" for year in YEARS]),
        cjs("p ~ 1", occasions=[1, 2, 5, 6, 7, 8]),
    ]
    assert not any("spaced" in model.fit().summary().as_text() for model in models)


def test_a_slip_of_days_in_a_yearly_visit_is_only_noted():
    model = cjs("p ~ 1", occasions=[f"{year}-05-0{1 + year % 4}" for year in YEARS])
    assert "unevenly" in " ".join(model.fit().summary().notes)


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("weeks", 7), ("months", 365.25 / 12), ("years", 365.25)])
def test_intervals_in_a_unit(unit, days):
    expected = cjs("phi ~ Age", intervals=np.array([1, 7, 358, 1, 364]) / days)
    assert_allclose(llf(cjs("phi ~ Age", labelled(DATES), intervals=unit)), llf(expected))


def test_intervals_refer_to_the_histories_after_the_rows_are_put_in_order():
    table = {"time": GAPPED[::-1], "rain": RAIN[::-1]}
    expected = llf(cjs(occasions={"rain": RAIN}, intervals=[1, 2, 1, 1, 3]))
    assert llf(cjs(occasions=table, intervals=[1, 2, 1, 1, 3])) == expected
    with pytest.raises(mr.DataError, match="intervals= follows the rows of occasions="):
        cjs(occasions=table, intervals=[3, 1, 1, 2, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": "years"}, "needs a calendar year or a date for each occasion"),
        ({"intervals": "ages", "occasions": YEARS}, "one of 'years'"),
        ({"intervals": "days", "occasions": [f"0{day}/03/2020" for day in range(1, 7)]}, "day from the month"),
        ({"intervals": "years", "data": labelled(YEARS[::-1])}, "2005 follows 2006"),
    ],
)
def test_intervals_that_the_labels_cannot_give(options, message):
    with pytest.raises(mr.DataError, match=message):
        cjs("phi ~ 1", **options)


def test_the_periods_of_a_robust_design():
    def robust(data=FRAME, formula="phi ~ 1", **options):
        return mr.RobustDesign.from_formula(formula, data, primaries=[2, 2, 2], movement="none", **options)

    nights = ["2001-06-01", "2001-06-02", "2002-06-01", "2002-06-05", "2005-06-01", "2005-06-03"]
    with pytest.warns(UserWarning, match="primary periods are unevenly spaced"):
        robust(labelled(nights))
    robust(labelled([night.replace("2005", "2003") for night in nights]))
    expected = llf(robust(intervals=[1, 3]))
    assert llf(robust(labelled(nights), intervals="years")) == expected
    assert llf(robust(occasions=[2001, 2002, 2005], intervals="years")) == expected
    backwards = robust(formula="p ~ rain", occasions={"time": [2003, 2002, 2001], "rain": [3, 2, 0]})
    assert llf(backwards) == llf(robust(formula="p ~ rain", occasions={"rain": [0, 2, 3]}))


def test_time_options_survive_a_file():
    table = pd.DataFrame({"time": pd.to_datetime(DATES), "rain": RAIN})[::-1]
    results = cjs(occasions=table, intervals="years").fit()
    stream = io.BytesIO()
    results.save(stream)
    pd.testing.assert_frame_equal(mr.load(io.BytesIO(stream.getvalue())).estimates("phi"), results.estimates("phi"))
