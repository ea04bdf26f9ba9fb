"""Using a result: predictions for new rows, and the coefficients as CSV."""

from dfal.prediction.coefficients import (
    coefficients_csv,
    named_coefficients,
    named_intercepts,
    ratios,
)
from dfal.prediction.rows import Prediction, predict, predictions_csv
from dfal.prediction.stored import about_predictions, load_result, loss_of

__all__ = [
    "Prediction",
    "about_predictions",
    "coefficients_csv",
    "load_result",
    "loss_of",
    "named_coefficients",
    "named_intercepts",
    "predict",
    "predictions_csv",
    "ratios",
]
