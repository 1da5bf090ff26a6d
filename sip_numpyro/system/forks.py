"""JAX's threads do not survive a fork, so a forked copy of a process that has used JAX would hang."""

import os
import sys

_state = {"has_started": False, "is_stranded": False}


def _before_fork() -> None:
    """Only a private function of JAX can tell. Without it a fork passes unnoticed."""
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", bool)
    _state["has_started"] = has_started()


def _in_child() -> None:
    _state["is_stranded"] = _state["has_started"]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def is_forked() -> bool:
    """Whether this process is such a copy."""
    return _state["is_stranded"]


def refuse_forked_process() -> None:
    if is_forked():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which then hangs. Start the workers "
            'afresh, with multiprocessing.get_context("spawn") or joblib\'s default backend.'
        )
