"""What a fitted model says of its inputs, and why it was chosen, in figures and in words."""

from collections.abc import Callable

import numpy as np

from ...errors import listing
from ...results.model import Combination, TriedModel
from ..arrays import Array
from ..kernels.interface import Parameters
from ..prediction.floor import Floor
from ..prediction.model import Model
from ..structure import Structure
from .candidates import Candidate, Choice

FORM_WORDS = {
    "product": "one kernel for each input, multiplied",
    "two_scales": "a long and a short scale",
    "two_scales_and_size": "a long and a short scale, with the run's size as a further input",
}
_STEP = 1e-3
_MOST_POINTS, _MOST_CELLS = 128, 500
_SHOWN_SHARE, _SHOWN_WEIGHT = 0.02, 0.1


def _slopes(structure: Structure, function: Callable[[Array], Array]) -> Array:
    """Inputs × values: the function's derivatives at some of the runs, by each input as a share of its span."""
    x = structure.x[np.random.default_rng(0).permutation(len(structure.x))[:_MOST_POINTS]]
    slopes = []
    for column, (dimension, span) in enumerate(
        zip(structure.dimensions, structure.product.spans(structure.x), strict=True)
    ):
        one, other, values, step = x.copy(), x.copy(), x[:, column], _STEP * span
        if dimension.categories:
            one[:, column] = (values + 1) % dimension.categories
        elif dimension.log_from:
            one[:, column], other[:, column] = values * 10**step, values / 10**step
        else:
            one[:, column], other[:, column] = values + step, values - step
        slopes.append(np.ravel(function(one) - function(other)) / (1 if dimension.categories else 2 * _STEP))
    return np.array(slopes)


def input_ranges(structure: Structure, parameters: Parameters) -> Array:
    """One for each input. With two scales, how far that input alone must move to cross one long range."""
    if not structure.has_two_scales:
        return np.resize(parameters.ranges, len(structure.names))
    slopes = _slopes(structure, lambda x: structure.correlation.coordinates(x, parameters))
    return structure.product.spans(structure.x) / np.sqrt(
        np.sum(slopes**2, axis=1) / min(len(structure.x), _MOST_POINTS)
    )


def input_roles(model: Model, y: Array) -> tuple[Array, list[Combination]]:
    """Each input's relevance, and the combinations of inputs along which the field changes most.

    Those are the eigenvectors of the mean's average squared gradient (its active subspace).
    """
    structure = model.structure
    if not structure.has_two_scales:
        inverse = structure.space.spans / model.parameters.ranges
        return np.resize(inverse / inverse.mean(), len(structure.names)), []
    latent = model.transform.forward(y[:, :_MOST_CELLS])
    slopes = _slopes(structure, lambda x: model.mean_weights(x) @ latent)
    squares = slopes @ slopes.T
    values, vectors = np.linalg.eigh(squares / np.trace(squares))
    spans, combinations = structure.product.spans(structure.x), []
    names = [
        f"log10 {name}" if each.log_from else name
        for name, each in zip(structure.names, structure.dimensions, strict=True)
    ]
    for share, vector in zip(values[::-1], vectors.T[::-1], strict=True):
        if share >= _SHOWN_SHARE:
            order = [column for column in np.argsort(-np.abs(vector)) if abs(vector[column]) >= _SHOWN_WEIGHT]
            per_unit = vector / spans
            weights = {names[column]: float(per_unit[column] / per_unit[order[0]]) for column in order}
            combinations.append(Combination(share=share, weights=weights, text=_sum_text(weights)))
    sizes = np.sqrt(squares.diagonal())
    return sizes / sizes.mean(), combinations


def _sum_text(weights: dict[str, float]) -> str:
    first, *others = weights
    return first + "".join(f" {'−' if weights[name] < 0 else '+'} {abs(weights[name]):.2g} × {name}" for name in others)


def candidate_rows(choice: Choice) -> list[TriedModel]:
    """The chosen one first."""
    ranked = sorted(choice.tried, key=lambda each: (each is not choice.best, each.score(choice.patterns)))
    return [
        TriedModel(
            form=each.form,
            transform=each.transform.name,
            score=each.score(choice.patterns),
            leave_one_out_rmse=each.rmse,
        )
        for each in ranked
    ]


def reasons(choice: Choice, asked: str, combinations: list[Combination]) -> list[str]:
    best, products = choice.best, [each for each in choice.tried if each.form == "product"]
    scored = "the output's square root, so that shallow values count too" if choice.of_roots else "the output"
    scale = "on its own scale" if best.transform.name == "none" else f"on the {best.transform.name} scale"
    first = products[0].transform
    why = ", as no other was clearly better" if best.transform == first else f', which clearly beat "{first.name}"'
    found = [f"The output is modelled {scale}{why * (len(products) > 1)}."]
    dry = best.transform.dry
    if dry != Floor():
        ground = "each cell's own ground" if dry.level is None else f"{dry.level:g}"
        found.append(f"Dry cells rest on {ground}{f', within a film of {dry.film:.2g}' * bool(dry.film)}.")
    if best.structure.logs:
        found.append(f"A log scale fits better for {listing(best.structure.logs)}, so those ranges are in decades.")
    form = f"The correlation has {FORM_WORDS[best.form]}"
    if choice.only_product or asked != "auto":
        found.append(f"{form}, as {choice.only_product or 'the settings ask for it'}.")
    else:
        rivals = [each for each in choice.tried if each is not best and each.transform == best.transform]
        gains = " and ".join(_gain(best, each, choice.patterns) for each in rivals)
        preferred = (
            "richest form that the runs can bear is preferred" if choice.of_roots else "plainest form is preferred"
        )
        found.append(
            f"{form}. Its score is {gains}. The score is the error of predicting each run from the others, "
            f"in {scored}, with an allowance for each fitted parameter. "
            f"The {preferred}, unless another is better by more than chance."
        )
    if best.structure.has_two_scales:
        scales = best.structure.two_scales
        shear = (
            "are mixed by a learned shear" if scales.sheared else "are too many, for these runs, to learn a shear of"
        )
        found.append(
            f"The short scale has {scales.short_share(best.mode.parameters):.1%} of the variance. The inputs {shear}."
        )
    if combinations:
        parts = "; then ".join(f"{each.text} ({each.share:.0%})" for each in combinations)
        found.append(f"The field changes most along {parts}.")
    return found


def _gain(best: Candidate, other: Candidate, patterns: float) -> str:
    change = best.score(patterns) / other.score(patterns) - 1
    return f'{abs(change):.0%} {"above" if change > 0 else "below"} that of "{other.form}"'
