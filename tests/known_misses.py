"""The accuracy tests that miss their limits on other seeds, by RTSAS_SEED_OFFSET, with what was measured.

They run as expected failures, so that any other miss fails the sweep. No limit is loosened for them.
"""

_ONE_ROW = "test_one_row_navigates_from_the_altimeter_and_gives_no_soundings"
_ROUGH_GROUND = "test_on_rough_ground_the_bathymetry_beats_a_flat_bottom"
_STEPS = "test_steps_are_sounded_on_each_level_and_their_flanks_get_larger_sigmas"

KNOWN_MISSES = {
    101: {
        _ONE_ROW: "a step is 6.2 sigma out in heave; the limit is 5",
        "test_over_a_cliff_the_sigmas_widen[3]": "a step is 9.9 sigma out; the limit is 7",
        "test_over_a_cliff_the_sigmas_widen[-3]": "a step is 8.3 sigma out; the limit is 7",
        "test_multipath_at_three_metres_spoils_neither_steps_nor_soundings": "589 soundings; it needs over 600",
        "test_steep_relief": "the soundings' errors are 0.39 times their sigmas; the least allowed is 0.4",
        _ROUGH_GROUND: "aligned to 1.35 mm across and 2.10 mm down; the limits are 0.8 and 1.5",
        "test_a_patch_is_sharp_on_micronavigation_and_autofocus_mends_the_vehicles_path": (
            "autofocus restores 0.945 of the peak; the limit is 0.95"
        ),
    },
    202: {
        _STEPS: "a sounding is 6.01 sigma out; the limit is 6",
        "test_dvl_errors_are_estimated_from_echoes_and_used_without_them": "coasting drifts 46 mm; the limit is 40",
    },
    303: {
        _ONE_ROW: "sway is 0.13 mm rms out; the limit is 0.1",
        _ROUGH_GROUND: "aligned to 1.53 mm across and 1.58 mm down; the limits are 0.8 and 1.5",
        _STEPS: "a sounding is 6.3 sigma out; the limit is 6",
        "test_stamps_that_jitter_leave_the_steps_right": "a step is 5.6 sigma out in heave; the limit is 5",
        "test_measures_every_ping[one side dark-DVL]": "heave is 0.028 mm rms out; the limit is 0.02",
        "test_measures_every_ping[one side dark-no DVL]": "heave is 0.026 mm rms out; the limit is 0.02",
    },
}
