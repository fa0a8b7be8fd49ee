"""Maps of the real data against their simulators' own, held to what a plain NumPy version of the method reached."""

import map_error
import pytest

# RMSE, and the map error at each threshold.
REACHED = {
    "tsunami, max_depth, 64 runs": (0.0483, {0.1: 0.0087, 1: 0.0054}),
    "tsunami, max_depth, 256 runs": (0.0272, {0.1: 0.0038, 1: 0.0022}),
    "tsunami, max_depth, 256 runs, no tide": (0.266, {0.1: 0.0097, 1: 0.0085}),
    "Colima, 50 runs": (0.1050, {0.5: 0.0477, 2: 0.0481}),
    "Colima, 200 runs": (0.0512, {0.5: 0.0253, 2: 0.0306}),
    "Boucholeurs": (0.0979, {0.3: 0.0310, 1: 0.0307}),
}


@pytest.mark.slow
def test_map_errors(shared_data):
    for case in map_error.cases(shared_data):
        split, (maps, estimates, scores) = case.split, map_error.study(case, {})
        rmse, limits = REACHED.get(split.name, (None, {}))
        assert rmse is None or scores["rmse"] <= 1.05 * rmse, split.name
        for threshold, estimate in zip(case.thresholds, estimates, strict=True):
            true, place = case.counted(split.x_test, split.y_test, threshold), (split.name, threshold)
            error = map_error.error(maps["probability"].sel(threshold=threshold).values, true)
            assert error <= 1.15 * limits.get(threshold, 1), place
            if "tide" in split.x:
                assert error < map_error.error(case.counted(split.x, split.y, threshold), true), place
            if "no tide" not in split.name:
                assert error / 2 < estimate["error"] < 2 * error, place
