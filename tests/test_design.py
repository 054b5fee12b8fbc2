import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdesign as td

SPACE = td.Box({"dose": (0, 2000)}) * td.Levels({"drug": ["Placebo", "Active"]})


def read(text, **options):
    return pd.read_csv(io.StringIO(text), skip_blank_lines=False, **options)


def test_efficient_rounding_of_a_worked_case():
    """The ceilings of (12 - 3/2) w are 2, 4 and 6, which sum to 12 already."""
    assert td.Design([1, 2, 3], [1 / 6, 1 / 3, 1 / 2]).round(12).counts.tolist() == [2, 4, 6]
    assert td.Design([1, 2, 3], [0.01, 0.01, 0.98]).round(5).counts.tolist() == [1, 1, 3]
    assert td.Design([1, 2, 3], [0.2, 0.5, 0.3]).round(2).points.flatten().tolist() == [2, 3]


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=8), st.integers(8, 300))
def test_rounding_is_the_apportionment_that_loses_least(weights, runs):
    design = td.Design(range(len(weights)), weights)
    counts = design.round(runs).counts
    assert counts.sum() == runs
    assert ((counts - 1) / design.weights).max() <= (counts / design.weights).min() + 1e-6


def test_a_run_sheet_has_a_row_for_each_run_and_reads_back():
    design = td.Design([[0, 0], [150, 1]], [3, 5], runs=8, space=SPACE)
    sheet = design.to_frame(randomize=True, seed=0)
    assert sheet["drug"].value_counts().to_dict() == {"Active": 5, "Placebo": 3}
    assert sheet["dose"].tolist() != design.to_frame()["dose"].tolist()
    assert td.Design.from_frame(read(sheet.to_csv()), SPACE).merged().counts.tolist() == [3, 5]


def test_a_saved_design_of_format_1_still_opens():
    design = td.Design.from_frame(
        pd.read_csv(Path(__file__).parent / "data" / "design-1.csv"), SPACE
    )
    assert design.points.tolist() == [[0, 0], [18.75, 1]] and design.weights.tolist() == [
        0.25,
        0.75,
    ]


def test_a_factor_named_weight_is_not_taken_for_the_weights():
    space = td.Box({"Weight": (0, 1)})
    design = td.Design.from_frame(td.Design([0.4, 0.6], [0.1, 0.9], space=space).to_frame(), space)
    assert design.points.flatten().tolist() == [0.4, 0.6] and design.weights.tolist() == [0.1, 0.9]


@pytest.mark.parametrize(
    "text",
    [
        "dose,drug\n0,Placebo\n1500.5,Active\n",
        "\ufeffnote, DRUG ,Dose \nfirst, placebo,0\n,,\n\nsecond,ACTIVE\u00a0, 1500.5 \n , ,\n",
        "dose,drug,,\n+0,Placebo,,\n1.5005E3,Active,,\n",
    ],
)
@pytest.mark.parametrize("options", [{}, {"dtype": str}])
def test_untidy_spreadsheets_are_read(text, options):
    assert td.Design.from_frame(read(text, **options), SPACE).points.tolist() == [
        [0, 0],
        [1500.5, 1],
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'dose,drug\n0,Placebo\n"1,5",Active\n',
            "column 'dose', row 1: '1,5' has more than one reading",
        ),
        ("dose,drug\n0,Placebo\n5 mg,Active\n", "column 'dose', row 1: '5 mg' is not a number"),
        (
            "dose,drug\n0,Placebo\n\n5,Activ\n",
            "column 'drug', row 2: unknown level 'Activ'. Did you mean 'Active'",
        ),
        ("dose,drug\n0,Placebo\n,Active\n", "column 'dose', row 1: the cell is empty"),
        ("dose,drug,y\n0,Placebo,1\n,,2\n", "row 1: the cell is empty"),
        ("dose,drug\ninf,Placebo\n", "not finite"),
        ("dose,drug,dose\n0,Placebo,1\n", "could each be 'dose'"),
        ("dose,drug,Dose\n0,Placebo,1\n", "could each be 'dose'"),
        ("dose;drug\n0;Placebo\n", "no column 'dose'.*sep="),
        ("dose,drug,weight\n0,Placebo,0.71\n5,Active,0.8\n", "sums to 1.51"),
        ("dose,drug\n", "no rows"),
    ],
)
def test_ambiguous_spreadsheets_are_refused_with_the_place(text, words):
    with pytest.raises(td.InputError, match=words):
        td.Design.from_frame(read(text), SPACE)


def test_candidates_infer_numbers_and_labels():
    space = td.Candidates(
        read(",dose ,drug,\n0, 1,b ,\n1,2.5,a,\n,,,\n2,3,b,\n", dtype={"dose ": str})
    )
    assert space.names == ("dose", "drug") and space.factors.labels == {"drug": ("b", "a")}
    assert space.rows.tolist() == [[1, 0], [2.5, 1], [3, 0]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('dose\n"1,5"\n"2,5"\n', "more than one reading"),
        ("dose\n1\n2\nn.d.\n", "row 2: 'n.d.' is not a number"),
        ("drug\nActive\nactive\n", "one level or two"),
        ("Trial 7,\ndose,drug\n1,a\n", "skiprows"),
        ("dose;drug\n1;a\n2;b\n", "sep="),
    ],
)
def test_ambiguous_candidates_are_refused(text, words):
    with pytest.raises(td.InputError, match=words):
        td.Candidates(read(text))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[0], [1]], [1, -1]), "negative"),
        (([[0], [1]], [1]), "expected 2 weights"),
        (([[np.nan]],), "finite"),
        (([],), "shape"),
    ],
)
def test_bad_designs(arguments, words):
    with pytest.raises(td.InputError, match=words):
        td.Design(*arguments)


@pytest.mark.parametrize("pair", [(3.2999996, 3.3000006), (0, 4e-18), (1, 1 + 2**-52)])
def test_distinct_points_never_print_alike(pair):
    rows = str(td.Design([[pair[0], 1 / 3], [pair[1], 1 / 3], [10, 1]])).splitlines()[1:]
    (low, third, _), (high, *_) = rows[0].split(), rows[1].split()
    assert float(low) < float(high)
    assert third == "0.333333"
