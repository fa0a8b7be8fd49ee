"""The probabilities of all sources together, which are independent Poisson processes."""

import numpy as np

from .cases import bound, weighted
from .distributions import Array
from .question import Question
from .tally import Sums


def probability_maps(question: Question, sums: list[Sums]) -> dict[str, Array]:
    """Those of hazard.zarr, and the exceedances a year, with cells along the last axis."""
    sources, event = question.sources, np.minimum(weighted(question, [own.event for own in sums]), 1)
    chance, variance = sums[0].chance, (sums[0].slope * sums[0].error) ** 2
    for own in sums[1:]:
        variance = variance * (1 - own.chance) ** 2 + ((1 - chance) * own.slope * own.error) ** 2
        chance = chance + own.chance * (1 - chance)
    # In the cases, the doubted events never and always exceed.
    missed = [np.maximum(source.doubted - own.doubted, 0) for source, own in zip(sources, sums, strict=True)]
    beyond = weighted(question, [own.outside + each for own, each in zip(sums, missed, strict=True)])
    errors = [share * own.error for share, own in zip(question.shares, sums, strict=True)]
    maps = {
        "event_probability": event,
        "event_probability_error": np.sqrt(np.sum(np.square(errors), axis=0)),
        "annual_rate": question.rate * event,
        "probability": chance,
        "probability_error": np.sqrt(variance),
        "outside_share": share_of(beyond, event + weighted(question, missed)),
    }
    if question.by_source:
        parts = [share * own.event for share, own in zip(question.shares, sums, strict=True)]
        maps["source_share"] = share_of(np.array(parts), event)
    for side, end in enumerate(question.ends):
        name, limit = ("upper", np.maximum) if side else ("lower", np.minimum)
        learned, changes = [], []
        for source, own, more in zip(sources, sums, missed, strict=True):
            learned.append(own.learned[side] / np.array([1, source.rate.mean])[:, None, None])
            luck = 2 * own.error * bool(source.unseen)
            change = more + luck if side else -own.doubted - luck
            changes.append(np.array([change, change * source.rate.quantile(end) / source.rate.mean]))
        found = bound(question, side, [own.sides[side] for own in sums], [own.variance for own in sums], learned)
        found[0] = np.minimum(found[0], 1)
        one, yearly = np.maximum(found + weighted(question, changes), 0)
        yearly *= question.rate
        maps[f"event_probability_{name}"] = limit(np.minimum(one, 1), event)
        maps[f"annual_rate_{name}"] = limit(yearly, maps["annual_rate"])
        maps[f"probability_{name}"] = limit([-np.expm1(-yearly * years) for years in question.years], chance)
    return maps


def share_of(part: Array, whole: Array) -> Array:
    """0 of nothing, and NaN of NaN."""
    return np.minimum(part / np.where(whole == 0, 1, whole), 1)
