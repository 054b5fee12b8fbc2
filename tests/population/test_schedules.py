"""What a schedule allows."""

import itertools

import pytest

import torchdesign as td

DAY = td.Box({"t": (0, 24)})


@pytest.mark.parametrize("gap", [0, 1, 2.5])
def test_listed_times_are_all_the_ordered_choices_in_their_windows(gap):
    levels, windows = [0, 0.5, 1, 2, 4, 6, 8, 12], [(0, 4), (0.5, 8), (3, 12)]
    schedule = td.Schedule(td.Levels({"t": levels}), windows, gap=gap)
    expected = [
        list(times)
        for times in itertools.product(*([t for t in levels if a <= t <= b] for a, b in windows))
        if all(b - a >= gap for a, b in itertools.pairwise(times))
    ]
    assert schedule.listed_points().tolist() == expected and schedule.size == len(expected)


def test_other_factors_are_set_once_and_keep_their_constraints():
    space = td.Box({"a": (0, 1), "hour": (0, 24), "b": (0, 1)}).where("a + b <= 1")
    schedule = td.Schedule(space, 2, time="hour")
    assert schedule.names == ("hour_1", "hour_2", "a", "b")
    points = [[1, 2, 0.5, 0.5], [2, 1, 0.5, 0.5], [1, 2, 0.7, 0.5]]
    assert schedule.contains(points).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 4, "gap": 9}, "do not fit"),
        ({"samples": [(10, 12), (0, 4)]}, "no time for sample"),
        ({"samples": [(0, 30)]}, "inside the range"),
        ({"samples": [0.5, 2]}, "use choices="),
        ({"samples": 2, "time": "time"}, "unknown factor"),
        ({"samples": 2, "gap": -1}, "negative"),
        ({"choices": [[1, 2], [3, 30]]}, "choice 2"),
        ({}, "either samples"),
        ({"samples": 3, "gap": 1, "space": td.Levels({"t": [1, 2]})}, "listed times"),
        ({"samples": 2, "space": (DAY * td.Box({"d": (1, 9)})).where("t <= 3*d")}, "of its own"),
    ],
)
def test_a_bad_schedule_is_refused(arguments, message):
    with pytest.raises(td.InputError, match=message):
        td.Schedule(**{"space": DAY} | arguments)
