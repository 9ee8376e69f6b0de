"""How large a study of many outputs may be. Within these limits it trains in about 12 GB."""

from inp_lightning.errors import UserError

MANY_OUTPUTS = 48
MOST_OUTPUTS = 40_000
MOST_RUN_VALUES = 500_000
MOST_STUDY_VALUES = 50_000_000
MOST_PREDICTED_VALUES = 1_500_000_000


class TooLarge(UserError):
    """No retry can help."""


def check_study_size(days: int, outputs: int, runs: int = 1) -> None:
    """`outputs` counts each field at each place."""
    if outputs <= MANY_OUTPUTS:
        return
    coarser = "Return fewer days, fields or places: weeks in place of days, say, or a coarser grid."
    if outputs > MOST_OUTPUTS:
        raise TooLarge(
            f"A run has {outputs:,} outputs, counting each field at each place, and the limit is "
            f"{MOST_OUTPUTS:,}. Return fewer fields or places, such as a coarser grid."
        )
    if (values := days * outputs) > MOST_RUN_VALUES:
        raise TooLarge(
            f"A run has {values:,} values ({days:,} days of {outputs:,} outputs), and the limit is "
            f"{MOST_RUN_VALUES:,}. {coarser}"
        )
    if runs * values > MOST_STUDY_VALUES:
        raise TooLarge(
            f"{runs:,} runs of {values:,} values pass the limit of {MOST_STUDY_VALUES:,} values in a study. Give "
            f"loop.runs={MOST_STUDY_VALUES // values} or fewer, or lower the budget or the replicates. Finished "
            "runs are kept."
        )


def check_prediction_size(scenarios: int, draws: int, days: int, outputs: int) -> None:
    if outputs > MANY_OUTPUTS and (values := scenarios * draws * days * outputs) > MOST_PREDICTED_VALUES:
        raise TooLarge(
            f"{draws:,} draws of {scenarios:,} scenarios make {values:,} values, and the limit is "
            f"{MOST_PREDICTED_VALUES:,}. Lower draws, or predict fewer scenarios at a time."
        )
