"""The stack's corrections whose values come from experiments, under what they were fitted on.

G is the design's `gap_ratio`. docs/methods.md has the equations, and docs/ablation.md what each is worth.
"""

# On the suite's six development simulators, SEIR and Covasim.
FINAL_ERROR, GAP_POWER = 0.85, 1.15
"""The final model's error over a fold model's, which has fewer members, is this factor times a power of G."""
USUAL_DISAGREEMENT = 0.45
"""Between members on new scenarios, over the effect of leaving a scenario out."""
DISAGREEMENT_SHARE = 0.5
"""Of the epistemic variance."""
NOISE_FACTORS = (0.8, 1.08)
"""How far the calibration of intervals may narrow and widen the noise."""
TYPICAL_SHARE, TYPICAL_POWER = 0.9, 0.65
"""The mean error over that which intervals allow for is this share times a power of G."""
DOUBLING_POWER = 0.7
"""The avoidable error falls with this power of the runs."""

# On SEIR, with the suite's development simulators as a check.
CHANCE_SCENARIOS, FEWEST_TO_DROP = 4, 8
"""Of n scenarios, a few can give a poor component the first over n of the heaviest's weight. With fewer than the
second, the heaviest may itself be so by chance.
"""

# On SEIR.
AMPLE_REPLICATES = 8
"""Beyond this many a scenario, the means are so precise that `model.weight_penalty` falls in proportion."""

# On the development simulators of benchmarks/inputs.
CAUSAL_PENALTY = 3.0
"""Times `model.weight_penalty`. Told when a policy acts, a simpler rule fits."""
DAILY_PROCESS_HANDICAP = 2.0
"""The ensembles' errors fall far more from a fold's few members to all of them than that component's do."""
EXPECTED_RUN_SHARE = 0.8
"""A run's interval leaves all that its noise lacks to the epistemic error, so the expected run errs less."""

# On the suite's `lockdown` and `ages`, between 12 and 48 runs.
WORTH_POWER = 1.1
"""While runs are few, the avoidable error falls with this power of them."""

# On `sketch` and `revised` of benchmarks/sources.
TARGET_ONLY_GAIN = 0.4
"""The size of the direct network's second copy of the parameters, which is 0 in other sources' runs."""
