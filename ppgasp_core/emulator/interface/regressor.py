"""The emulator as a scikit-learn regressor."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .emulator import fit


class PPGaSPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The arguments are those of `fit`; `options` takes any others. The fitted `Emulator` is `emulator_`."""

    def __init__(
        self,
        *,
        kernel: str | None = None,
        trend: Any = "constant",
        nugget: float | str = "estimate",
        prior: str | None = None,
        # An attribute called transform would make scikit-learn take this for a transformer.
        output_transform: str = "auto",
        intervals: str = "calibrated",
        seed: int = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.kernel, self.trend, self.nugget, self.prior = kernel, trend, nugget, prior
        self.output_transform, self.intervals, self.seed, self.options = output_transform, intervals, seed, options

    def fit(self, X: Any, y: Any) -> "PPGaSPRegressor":
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=4, dtype=float)
        # A fold of a cross-validation can hold a feature constant, which then tells nothing.
        self.varying_features_ = np.flatnonzero(np.ptp(X, axis=0) > 0)
        settings = {key: getattr(self, key) for key in ("kernel", "trend", "nugget", "prior", "intervals", "seed")}
        # Naming a kernel or a prior, even the usual one, asks for the product of kernels.
        settings = {key: value for key, value in settings.items() if value is not None}
        self.emulator_ = fit(
            self._inputs(X), y, **settings | {"transform": self.output_transform} | (self.options or {})
        )
        return self

    def _inputs(self, X: Any) -> dict[str, Any]:
        names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(X.shape[1])])
        return {str(names[column]): X[:, column] for column in self.varying_features_}

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and on request its standard deviation."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=float)
        result = self.emulator_.predict(self._inputs(X), variables=["mean", "variance"])
        return (result["mean"].values, np.sqrt(result["variance"].values)) if return_std else result["mean"].values
