"""The Open Bandit Pipeline's arrays, as columns of a log."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcips_jax.errors import InputError
from dcips_jax.logs.policy_table import SUM_TOLERANCE


def add_obp_columns(feedback: Any, action_dist: Any, predictions: Any) -> dict[str, Any]:
    """obp's `bandit_feedback`, with its (rounds, actions, positions) arrays reduced to columns."""
    if not isinstance(feedback, Mapping) or "action" not in feedback or action_dist is None:
        raise InputError("Give obp's bandit_feedback, a dict with an 'action' array, together with action_dist.")
    action, policy = np.asarray(feedback["action"]), np.asarray(action_dist, np.float64)
    if policy.ndim != 3 or action.shape != policy.shape[:1]:
        raise InputError(f"action_dist has shape {policy.shape}; give ({action.size}, actions, positions).")
    if feedback.get("position") is None and policy.shape[2] > 1:
        raise InputError(f"action_dist has {policy.shape[2]} positions; add a 'position' array to the feedback.")
    position = np.zeros_like(action) if feedback.get("position") is None else np.asarray(feedback["position"])
    for name, index, size in (("action", action, policy.shape[1]), ("position", position, policy.shape[2])):
        if index.shape != action.shape or index.dtype.kind not in "iu" or ((index < 0) | (index >= size)).any():
            raise InputError(f"{name} must index action_dist: give one integer from 0 to {size - 1} a round.")
    rounds = np.arange(len(action))
    chances = policy[rounds, :, position]
    if (off := ~(np.abs(chances.sum(1) - 1) <= SUM_TOLERANCE) | (chances < 0).any(1)).any():
        raise InputError(
            f"action_dist[{off.argmax()}] is not a distribution; {off.sum():,} rounds in all. Give each "
            "position's probabilities, which sum to 1."
        )
    columns = {**feedback, "target_propensity": chances[rounds, action]}
    if predictions is not None:
        if np.shape(predictions) != policy.shape:
            raise InputError(
                f"predictions has shape {np.shape(predictions)}; give that of action_dist, {policy.shape}."
            )
        predicted = np.asarray(predictions, np.float64)[rounds, :, position]
        columns |= {
            "predicted_reward": predicted[rounds, action],
            "predicted_target_reward": (predicted * chances).sum(1),
        }
    return columns
